package txn

import (
	"bytes"
	"encoding/binary"
	"strconv"

	"github.com/cowpool/cowpool/pkg/fscore/internal/btree"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// Usage is a subvolume's running count of what it holds.
//
// Each commit saves it as an xattr of the root tree's directory, which no mount
// shows, along with the subvolume's UUID and generation. Any other writer moves
// the generation on, which makes the count unknown.
type Usage struct {
	Known         bool
	Bytes, Inodes uint64
}

const usageVersion = 1

func usageName(id uint64) string { return "cowpool.usage." + strconv.FormatUint(id, 10) }

func usageKey(id uint64) format.Key {
	return format.NameKey(format.RootTreeDir, format.TypeXattr, usageName(id))
}

func usageStamp(item *format.Root) []byte {
	return binary.LittleEndian.AppendUint64(append([]byte{usageVersion}, item.UUID[:]...), item.Block.Generation)
}

func readUsage(roots btree.View, id uint64, item *format.Root) (Usage, error) {
	value, _, err := roots.Get(usageKey(id))
	for _, e := range format.ParseDirEntries(value) {
		if counts, ok := bytes.CutPrefix(e.Value, usageStamp(item)); ok && len(counts) == 16 && e.Name == usageName(id) {
			return Usage{true, binary.LittleEndian.Uint64(counts), binary.LittleEndian.Uint64(counts[8:])}, nil
		}
	}
	return Usage{}, err
}

// putUsage overwrites a name with the same hash, which merely costs a recount.
func putUsage(roots *btree.Tree, id uint64, item *format.Root, usage Usage) error {
	if !usage.Known {
		return nil
	}
	value := binary.LittleEndian.AppendUint64(usageStamp(item), usage.Bytes)
	value = binary.LittleEndian.AppendUint64(value, usage.Inodes)
	return roots.Put(usageKey(id), format.EncodeDirEntries(format.DirEntry{
		Transid: item.Block.Generation, Type: format.EntryXattr, Name: usageName(id), Value: value,
	}))
}
