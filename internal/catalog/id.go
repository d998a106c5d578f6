package catalog

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// Kind is Volume or Snapshot. Each kind has its own names.
type Kind string

// The kinds of item.
const (
	Volume   Kind = "volume"
	Snapshot Kind = "snapshot"
)

var kinds = []Kind{Volume, Snapshot}

// idPrefixes start an id with its kind and the version of its form.
var idPrefixes = map[Kind]string{Volume: "v1", Snapshot: "s1"}

// key stands for a name in a fixed length. An id carries it, so the id leads to
// its entry even when the record is unreadable.
type key struct {
	kind Kind
	hash [16]byte
}

func keyOf(kind Kind, name string) key {
	sum := sha256.Sum256([]byte(name))
	return key{kind: kind, hash: [16]byte(sum[:16])}
}

// token is random, and tells apart the items that have held one name in turn.
type token [8]byte

func newToken() token {
	var t token
	_, _ = rand.Read(t[:]) // documented never to fail
	return t
}

// ID identifies a volume or snapshot among all pools, for good. IDs are comparable.
type ID struct {
	pool  fscore.UUID
	key   key
	token token
}

// ParseID reads what String wrote, and nothing else.
func ParseID(text string) (id ID, ok bool) {
	parts := strings.SplitN(text, "-", 4)
	if len(parts) != 4 {
		return ID{}, false
	}
	for kind, prefix := range idPrefixes {
		if parts[0] == prefix {
			id.key.kind = kind
		}
	}
	if id.key.kind == "" || !decodeHex(id.pool[:], parts[1]) ||
		!decodeHex(id.key.hash[:], parts[2]) || !decodeHex(id.token[:], parts[3]) {
		return ID{}, false
	}
	return id, true
}

// decodeHex fills dst from lower-case hexadecimal of exactly its length.
func decodeHex(dst []byte, text string) bool {
	if len(text) != hex.EncodedLen(len(dst)) || text != strings.ToLower(text) {
		return false
	}
	_, err := hex.Decode(dst, []byte(text))
	return err == nil
}

// String returns the id's 85 characters, or "" for the zero ID.
func (id ID) String() string {
	if id.IsZero() {
		return ""
	}
	return fmt.Sprintf("%s-%x-%x-%x", idPrefixes[id.key.kind], id.pool[:], id.key.hash[:], id.token[:])
}

// IsZero tells whether this is the ID of nothing.
func (id ID) IsZero() bool { return id == ID{} }

// Kind tells what the id names.
func (id ID) Kind() Kind { return id.key.kind }

// Pool returns the UUID of the pool that holds the item.
func (id ID) Pool() fscore.UUID { return id.pool }
