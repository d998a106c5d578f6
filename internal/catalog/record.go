package catalog

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// formatVersion is the newest version of the header and of a record that this build understands.
const formatVersion = 1

// record is the stored form of an Item. The name is in the file's name.
type record struct {
	Version    int               `json:"version"`
	Token      string            `json:"token"`
	Size       uint64            `json:"size"`
	Created    time.Time         `json:"created"`
	Source     string            `json:"source,omitempty"`
	Parameters map[string]string `json:"parameters,omitempty"`
	Owner      Owner             `json:"owner,omitzero"`
}

// checkVersion reads only the version, since a later one may give any other field a new type.
func checkVersion(stored []byte) error {
	var header struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(stored, &header); {
	case err != nil:
		return err
	case header.Version < 1:
		return errors.New("it has no version")
	case header.Version > formatVersion:
		return fmt.Errorf("%w: it has version %d, and this build reads up to %d", ErrNewer, header.Version, formatVersion)
	}
	return nil
}

func encodeRecord(item Item) ([]byte, error) {
	return fitRecord(json.Marshal(record{
		Version:    formatVersion,
		Token:      hex.EncodeToString(item.ID.token[:]),
		Size:       item.Size,
		Created:    item.Created,
		Source:     item.Source.String(),
		Parameters: item.Parameters,
		Owner:      item.Owner,
	}))
}

// resizeRecord changes a record's size, and keeps the fields that this build does not know.
func resizeRecord(stored []byte, size uint64) ([]byte, error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(stored, &fields); err != nil {
		return nil, err
	}
	fields["size"] = strconv.AppendUint(nil, size, 10)
	return fitRecord(json.Marshal(fields))
}

func fitRecord(encoded []byte, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	if encoded = append(encoded, '\n'); len(encoded) > fscore.MaxPutFile {
		return nil, fmt.Errorf("%w: with these parameters the record takes %d bytes, and the limit is %d",
			ErrInvalid, len(encoded), fscore.MaxPutFile)
	}
	return encoded, nil
}

func decodeRecord(stored []byte, pool fscore.UUID, kind Kind, name string) (Item, error) {
	if err := checkVersion(stored); err != nil {
		return Item{}, err
	}
	var r record
	if err := json.Unmarshal(stored, &r); err != nil {
		return Item{}, err
	}
	id := ID{pool: pool, key: keyOf(kind, name)}
	if !decodeHex(id.token[:], r.Token) {
		return Item{}, errors.New("its token is not 16 hexadecimal digits")
	}
	if r.Size == 0 || r.Size > math.MaxInt64 {
		return Item{}, fmt.Errorf("its size is %d", r.Size)
	}
	source, ok := ParseID(r.Source)
	if !ok && r.Source != "" {
		return Item{}, errors.New("its source is not an id")
	}
	return Item{
		ID: id, Name: name, Size: r.Size, Source: source,
		Parameters: r.Parameters, Owner: r.Owner, Created: r.Created,
	}, nil
}
