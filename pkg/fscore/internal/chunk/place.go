package chunk

import (
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

const (
	// reservedStart keeps chunks clear of boot loaders and the first superblock.
	reservedStart = 1 << 20
	// Unit divides the length and place of every chunk that we make.
	Unit = 1 << 20
)

// gaps returns the unallocated ranges of a device, in whole units.
func (b *member) gaps() (gaps []extent) {
	from := uint64(reservedStart)
	add := func(to uint64) {
		start, end := (from+Unit-1)/Unit*Unit, to/Unit*Unit
		if start < end {
			gaps = append(gaps, extent{start, end - start})
		}
	}
	for _, s := range b.stripes {
		add(s.offset)
		from = max(from, s.offset+s.length)
	}
	add(b.item.Size)
	return gaps
}

func total(extents []extent) (sum uint64) {
	for _, e := range extents {
		sum += e.length
	}
	return sum
}

// Unallocated is the raw space that new chunks can still take.
func (m *Map) Unallocated() (sum uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, b := range m.members {
		sum += total(b.gaps())
	}
	return sum
}

// fit places copies stripes of one length in gaps, or returns nil.
func fit(gaps []extent, length uint64, copies int) (offsets []uint64) {
	for _, gap := range gaps {
		for ; gap.length >= length; gap = (extent{gap.offset + length, gap.length - length}) {
			if offsets = append(offsets, gap.offset); len(offsets) == copies {
				return offsets
			}
		}
	}
	return nil
}

// longestFit returns the greatest length, up to limit, for which fit succeeds.
func longestFit(gaps []extent, limit uint64, copies int) uint64 {
	low, high := uint64(0), limit/Unit
	for low < high {
		if middle := (low + high + 1) / 2; fit(gaps, middle*Unit, copies) != nil {
			low = middle
		} else {
			high = middle - 1
		}
	}
	return low * Unit
}

// Allocate makes a chunk of up to limit bytes on the device where the longest
// fits, and among those on the emptiest. It returns nil if no device has room.
// The chunk can be used at once; storing it is the caller's job.
func (m *Map) Allocate(kind uint64, profile Profile, limit uint64) *format.Chunk {
	m.mu.Lock()
	defer m.mu.Unlock()
	var best *member
	var length, room uint64
	for _, b := range m.members {
		gaps := b.gaps()
		fits := longestFit(gaps, limit, profile.Copies())
		if fits > length || fits > 0 && fits == length && total(gaps) > room {
			best, length, room = b, fits, total(gaps)
		}
	}
	if best == nil {
		return nil
	}
	c := &format.Chunk{
		Start: (m.nextStart + Unit - 1) / Unit * Unit, Length: length,
		Flags: kind | uint64(profile&^Single), SubStripes: 1,
	}
	for _, offset := range fit(best.gaps(), length, profile.Copies()) {
		best.take(extent{offset, length})
		c.Stripes = append(c.Stripes, format.Stripe{Device: best.item.ID, Offset: offset, DeviceUUID: best.item.UUID})
	}
	m.nextStart = c.End()
	table := append(slices.Clip(m.Chunks()), c)
	m.chunks.Store(&table)
	return c
}

// Release forgets a chunk and lets its device space be used again. The commit
// that removed the chunk must be durable.
func (m *Map) Release(c *format.Chunk) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, stripe := range c.Stripes {
		b := m.member(stripe.Device)
		b.stripes = slices.DeleteFunc(b.stripes, func(e extent) bool { return e.offset == stripe.Offset })
	}
	table := slices.DeleteFunc(slices.Clone(m.Chunks()), func(other *format.Chunk) bool { return other == c })
	m.chunks.Store(&table)
}
