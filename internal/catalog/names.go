package catalog

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// MaxNameLen is the longest name of a volume or snapshot in bytes, as in CSI.
const MaxNameLen = 128

// base64Mark starts a file name in the second form. The first form always escapes it.
const base64Mark = "+"

func checkName(kind Kind, name string) error {
	if name == "" {
		return fmt.Errorf("%w: the %s needs a name", ErrInvalid, kind)
	}
	if len(name) > MaxNameLen {
		return fmt.Errorf("%w: the %s name has %d bytes, and the limit is %d", ErrInvalid, kind, len(name), MaxNameLen)
	}
	return nil
}

// fileName is a name as it is stored: unsafe bytes as %XX, or, where that would
// be too long for a directory entry, all of it in base64.
func fileName(name string) string {
	var escaped strings.Builder
	for i, b := range []byte(name) {
		plain := 'a' <= b && b <= 'z' || 'A' <= b && b <= 'Z' || '0' <= b && b <= '9' || b == '_'
		// A leading dot would hide the file or be "..", and a leading dash looks like an option.
		if plain || i > 0 && (b == '.' || b == '-') {
			escaped.WriteByte(b)
		} else {
			fmt.Fprintf(&escaped, "%%%02X", b)
		}
	}
	if escaped.Len() > fscore.MaxNameLen {
		return base64Mark + base64.RawURLEncoding.EncodeToString([]byte(name))
	}
	return escaped.String()
}

// nameOf undoes fileName. It reports false for a file name that fileName never gives.
func nameOf(file string) (name string, ok bool) {
	var err error
	if encoded, found := strings.CutPrefix(file, base64Mark); found {
		var decoded []byte
		decoded, err = base64.RawURLEncoding.DecodeString(encoded)
		name = string(decoded)
	} else {
		name, err = url.PathUnescape(file)
	}
	return name, err == nil && len(name) <= MaxNameLen && fileName(name) == file
}
