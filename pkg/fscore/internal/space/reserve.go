package space

import (
	"errors"
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/chunk"
)

// Why a reservation was refused.
var (
	// ErrFull stands unless a commit frees something.
	ErrFull = errors.New("the pool is full")
	// ErrBusy passes when a commit returns the metadata reserved for it.
	ErrBusy = errors.New("the pool's metadata space is all reserved")
)

// Amount is a quantity of space.
type Amount struct{ Data, Metadata uint64 }

const mib = 1 << 20

func clampChunk(length, most uint64) uint64 {
	return min(max(length/chunk.Unit*chunk.Unit, 8*mib), most)
}

const systemChunkLength = 4 * mib

func (a *Allocator) metadataChunkLength() uint64 { return clampChunk(a.rawSize/100, 256*mib) }

// metadataAllowance is the metadata, in one copy, that data never crowds out.
func (a *Allocator) metadataAllowance() uint64 { return 2*a.metadataChunkLength() + a.rawSize/200 }

// unallocatedForData is how much longer the data chunks could be together.
func (a *Allocator) unallocatedForData() uint64 {
	owed := less(a.metadataAllowance(), a.metadata.capacity) * uint64(a.metadata.profile.Copies())
	return less(a.chunks.Unallocated(), owed) / uint64(a.data.profile.Copies()) / chunk.Unit * chunk.Unit
}

// less is a - b, but no less than zero.
func less(a, b uint64) uint64 { return a - min(a, b) }

// grow adds a chunk to a class, if the devices have room.
func (a *Allocator) grow(c *class) bool {
	length := uint64(systemChunkLength)
	switch c {
	case &a.metadata:
		length = a.metadataChunkLength()
	case &a.data:
		// Chunks get shorter as the pool fills, which leaves the end to whichever kind needs it.
		room := a.unallocatedForData()
		length = min(room, clampChunk(room/8, 1024*mib))
	}
	made := a.chunks.Allocate(c.kind, c.profile, length)
	if made == nil {
		return false
	}
	g := a.addGroup(made, 0)
	g.free, g.loaded = withoutShadows(made, runs{{made.Start, made.Length}}), true
	a.unstored = append(a.unstored, g)
	return true
}

// floor is the metadata that reservations must leave for commits. A commit may
// copy every shared block and split it too; changes that free space may take
// the second half of that, and the slack, so that a full pool can be emptied.
func (a *Allocator) floor(freeing bool) uint64 {
	base := a.sharedBytes + 32*a.nodeSize
	if freeing {
		return base
	}
	return 2*base + 2*mib
}

func (a *Allocator) ensure(c *class, bytes uint64) bool {
	for c.available < bytes {
		if !a.grow(c) {
			return false
		}
	}
	return true
}

// Reserve sets space aside, making chunks as needed. It does no I/O.
func (a *Allocator) Reserve(n Amount, freeing bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if n.Data > 0 && !a.ensure(&a.data, a.data.reserved+n.Data) {
		return ErrFull
	}
	if need := n.Metadata + a.floor(freeing); !a.ensure(&a.metadata, a.metadata.reserved+need) {
		if a.metadata.reserved > 0 {
			return ErrBusy
		}
		return ErrFull
	}
	a.data.reserved += n.Data
	a.metadata.reserved += n.Metadata
	return nil
}

// Exchange gives back one reservation and takes another, without asking
// whether there is room: it turns a worst case into what was really needed.
func (a *Allocator) Exchange(back, taken Amount) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.data.reserved += taken.Data - back.Data
	a.metadata.reserved += taken.Metadata - back.Metadata
}

// spare reports whether a group is empty and its class can do without it. The
// last of a class stays, as the record of its profile.
func (a *Allocator) spare(g *group) bool {
	c, needed := g.class, g.class.reserved
	if c != &a.data {
		needed += a.floor(false)
	}
	return g.stored && g.available == g.capacity && c != &a.system && len(c.groups) > 1 && c.available >= needed+g.available
}

// HasSpareChunk reports whether RemoveEmptyChunks has anything to do. Only the
// committing goroutine may ask.
func (a *Allocator) HasSpareChunk() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.ContainsFunc(a.groups, a.spare)
}

// retire stops the use of the groups that can be spared, and returns them.
func (a *Allocator) retire() (retired []*group) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := len(a.groups) - 1; i >= 0; i-- {
		if g := a.groups[i]; a.spare(g) {
			retired = append(retired, g)
			a.groups = slices.Delete(a.groups, i, i+1)
			g.class.groups = slices.DeleteFunc(g.class.groups, func(other *group) bool { return other == g })
			g.class.capacity -= g.capacity
			g.class.available -= g.available
		}
	}
	return retired
}

// Figures sums up a pool's space.
type Figures struct {
	// Capacity is the file data that the empty pool holds, after the profiles and
	// an allowance for metadata. It changes only with the devices.
	Capacity uint64
	// Available is the file data that could be written now.
	Available uint64
	// DataUsed counts data extents, shared ones once, and buffered writes.
	DataUsed uint64
	// MetadataUsed counts one copy of the tree blocks.
	MetadataUsed uint64
}

// Figures returns the current figures.
func (a *Allocator) Figures() Figures {
	a.mu.Lock()
	defer a.mu.Unlock()
	// Each device loses its first unit, and about as much to rounding and superblocks.
	overhead := (a.metadataAllowance()+systemChunkLength)*uint64(a.metadata.profile.Copies()) +
		4*chunk.Unit*uint64(len(a.chunks.Items()))
	f := Figures{
		Capacity:     less(a.rawSize, overhead) / uint64(a.data.profile.Copies()) / chunk.Unit * chunk.Unit,
		DataUsed:     a.data.used() + a.data.reserved,
		MetadataUsed: a.metadata.used() + a.system.used(),
	}
	f.Available = min(less(f.Capacity, f.DataUsed), less(a.data.capacity+a.unallocatedForData(), f.DataUsed))
	return f
}

func (c *class) used() uint64 { return c.capacity - c.available - c.pinned }

// Profiles returns the profiles of new chunks.
func (a *Allocator) Profiles() (data, metadata chunk.Profile) {
	return a.data.profile, a.metadata.profile
}
