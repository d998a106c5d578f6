package space

import (
	"math"

	"github.com/cowpool/cowpool/pkg/fscore/internal/btree"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

func infoKey(c *format.Chunk) format.Key {
	return format.NewKey(c.Start, format.TypeFreeSpaceInfo, c.Length)
}

func runKey(r Range) format.Key { return format.NewKey(r.Start, format.TypeFreeSpaceExtent, r.Length) }

// runKeys returns the bounds of the keys that list a chunk's free space.
func runKeys(c *format.Chunk) (low, high format.Key) {
	return format.FirstKey(c.Start, format.TypeFreeSpaceExtent), format.LastKey(c.End()-1, math.MaxUint8)
}

// readFreeSpace returns what the tree lists for a chunk, as extents or as bitmaps.
func readFreeSpace(tree btree.View, c *format.Chunk) (free runs, err error) {
	low, high := runKeys(c)
	next, sound := c.Start, true
	err = tree.Scan(low, high, func(key format.Key, bitmap []byte) bool {
		r := Range{key.ID, key.Offset}
		if key.Type == format.TypeFreeSpaceInfo {
			return true // left by mkfs.btrfs for a chunk that is gone
		}
		if sound = r.Start >= next && r.End() <= c.End(); !sound {
			return false
		}
		next = r.End()
		if key.Type == format.TypeFreeSpaceExtent {
			free = free.extend(r)
		}
		for bit := uint64(0); key.Type == format.TypeFreeSpaceBitmap && bit < r.Length/format.SectorSize; bit++ {
			if bitmap[bit/8]>>(bit%8)&1 != 0 {
				free = free.extend(Range{r.Start + bit*format.SectorSize, format.SectorSize})
			}
		}
		return true
	})
	if err == nil && !sound {
		err = format.Corruptf("the free space of chunk %d overlaps itself or its end", c.Start)
	}
	return free, err
}

// listFreeSpace replaces all that the tree lists in a chunk's range.
func (l *Ledger) listFreeSpace(c *format.Chunk, free runs) error {
	if err := l.unlistFreeSpace(c); err != nil {
		return err
	}
	for _, r := range free {
		if err := l.freeSpace.Insert(runKey(r), nil); err != nil {
			return err
		}
	}
	return l.freeSpace.Insert(infoKey(c), format.FreeSpaceInfo{Runs: uint32(len(free))}.Encode())
}

func (l *Ledger) unlistFreeSpace(c *format.Chunk) error {
	_, high := runKeys(c)
	return l.freeSpace.DeleteRange(format.FirstKey(c.Start, 0), high)
}

// storeGroup records the ranges of a group that were taken (+1) or freed (-1).
func (l *Ledger) storeGroup(g *group, changes map[Range]int) error {
	var taken, freed []Range
	for r, sign := range changes {
		if sign > 0 {
			taken = append(taken, r)
		} else if sign < 0 {
			freed = append(freed, r)
		}
	}
	if len(taken)+len(freed) == 0 {
		return nil
	}
	info, err := l.freeSpaceAsExtents(g.Chunk)
	if err != nil {
		return err
	}
	for _, r := range normalize(taken) {
		g.used += r.Length
		if err := l.markTaken(g.Chunk, &info, r); err != nil {
			return err
		}
	}
	for _, r := range normalize(freed) {
		g.used -= r.Length
		if err := l.markFree(g.Chunk, &info, r); err != nil {
			return err
		}
	}
	if err := l.freeSpace.Put(infoKey(g.Chunk), info.Encode()); err != nil {
		return err
	}
	return l.putGroupItem(g)
}

// freeSpaceAsExtents returns a chunk's info item, after turning the bitmaps
// that the kernel may have left into extents.
func (l *Ledger) freeSpaceAsExtents(c *format.Chunk) (format.FreeSpaceInfo, error) {
	value, err := l.freeSpace.need(infoKey(c))
	info := format.ParseFreeSpaceInfo(value)
	if err != nil || info.Flags&format.FreeSpaceBitmaps == 0 {
		return info, err
	}
	free, err := readFreeSpace(l.freeSpace.View, c)
	if err != nil {
		return info, err
	}
	return format.FreeSpaceInfo{Runs: uint32(len(free))}, l.listFreeSpace(c, free)
}

// lastRun returns a chunk's last free run that starts at or before address.
func (l *Ledger) lastRun(c *format.Chunk, address uint64) (Range, bool, error) {
	low, _ := runKeys(c)
	item, found, err := l.freeSpace.Last(low, format.LastKey(min(address, c.End()-1), format.TypeFreeSpaceExtent))
	return Range{item.Key.ID, item.Key.Offset}, found, err
}

func (l *Ledger) markTaken(c *format.Chunk, info *format.FreeSpaceInfo, r Range) error {
	run, found, err := l.lastRun(c, r.Start)
	if err != nil {
		return err
	}
	if !found || run.End() < r.End() {
		return format.Corruptf("the %d bytes at %d were allocated, but are not listed as free", r.Length, r.Start)
	}
	for _, rest := range [...]Range{between(run.Start, r.Start), between(r.End(), run.End())} {
		if rest.Length > 0 {
			info.Runs++
			if err := l.freeSpace.Insert(runKey(rest), nil); err != nil {
				return err
			}
		}
	}
	info.Runs--
	return l.freeSpace.Delete(runKey(run))
}

func (l *Ledger) markFree(c *format.Chunk, info *format.FreeSpaceInfo, r Range) error {
	for {
		run, found, err := l.lastRun(c, r.End())
		if err != nil {
			return err
		}
		switch {
		case !found || run.End() < r.Start:
			info.Runs++
			return l.freeSpace.Insert(runKey(r), nil)
		case run.Start == r.End() || run.End() == r.Start:
			r = Range{min(run.Start, r.Start), run.Length + r.Length}
		default:
			return format.Corruptf("the free space at %d overlaps bytes that are being freed", run.Start)
		}
		info.Runs--
		if err := l.freeSpace.Delete(runKey(run)); err != nil {
			return err
		}
	}
}
