package files

import (
	"maps"
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
	"github.com/cowpool/cowpool/pkg/fscore/internal/txn"
)

// pages is a file's buffered data, by offset.
type pages map[uint64][]byte

// longestExtent returns the limit for a data extent, in pages. An extent that is
// being overwritten takes up to twice its length, which a small pool cannot
// spare. 128 MiB is the kernel's limit.
func longestExtent(capacity uint64) int {
	return int(min(max(capacity/256, 1<<20), 128<<20) / format.SectorSize)
}

// Flush implements txn.Owner. It does no I/O itself: readers find the pages
// through the new extents until they are written.
func (v *Volume) Flush() (err error) {
	var extents []*txn.Extent
	for _, ino := range slices.Sorted(maps.Keys(v.dirty)) {
		if extents, err = v.flushFile(ino, extents); err != nil {
			return err
		}
	}
	if len(extents) > 0 {
		v.dirty = map[Ino]pages{}
		count := 0
		for _, e := range extents {
			count += int(e.Length / format.SectorSize)
		}
		v.pool.buffer.hold(v, -count)
		v.root.WriteExtents(extents, v.pool.buffer.give)
	}
	return nil
}

func (v *Volume) flushFile(ino Ino, extents []*txn.Extent) ([]*txn.Extent, error) {
	n, err := v.inode(ino)
	if err != nil {
		return nil, err
	}
	buffered := v.dirty[ino]
	var run [][]byte
	for _, offset := range slices.Sorted(maps.Keys(buffered)) {
		end := offset + format.SectorSize
		if run = append(run, buffered[offset]); buffered[end] != nil && len(run) < v.pool.longestExtent {
			continue
		}
		for len(run) > 0 {
			e, err := v.root.NewExtent(run, n.summed())
			if err != nil {
				return nil, err
			}
			item := format.FileExtent{
				Generation: v.root.Generation(), Kind: format.ExtentRegular,
				Address: e.Start, DiskBytes: e.Length, RAMBytes: e.Length, Length: e.Length,
			}
			if err := v.root.Tree.Insert(extentKey(ino, end-uint64(len(run))*format.SectorSize), item.Encode()); err != nil {
				return nil, err
			}
			extents, run = append(extents, e), run[e.Length/format.SectorSize:]
		}
	}
	return extents, nil
}
