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
func (a *Allocator) metadataAllowance() uint64 {
	return max(2*a.metadataChunkLength(), 512*a.nodeSize) + a.rawSize/200
}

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
	g.free, g.settledBy = withoutShadows(made, runs{{made.Start, made.Length}}), a.generation+2
	g.update(g.available, true)
	a.unstored = append(a.unstored, g)
	return true
}

// Purpose decides how deep into the pool's last space a change may reach. Each
// leaves room for the next, so that a full pool can always be emptied.
type Purpose int

// The purposes.
const (
	Growing Purpose = iota
	// Shrinking removes from a subvolume. Under a snapshot that frees nothing and takes metadata.
	Shrinking
	// Deleting removes a subvolume.
	Deleting
)

// floor is what a reservation must leave. Its base lets a commit copy every shared block.
func (a *Allocator) floor(purpose Purpose) Amount {
	base := a.sharedBytes + 32*a.nodeSize
	switch purpose {
	case Deleting:
		return Amount{Metadata: base}
	case Shrinking:
		return Amount{Metadata: base + base/4 + 64*a.nodeSize + mib/2}
	default:
		// Truncating a file rewrites its last block.
		return Amount{Data: mib, Metadata: 2*base + 128*a.nodeSize + 2*mib}
	}
}

func (a *Allocator) ensure(c *class, bytes uint64) bool {
	for c.available < c.reserved+bytes {
		if !a.grow(c) {
			return false
		}
	}
	return true
}

// ensureData also loads enough groups, so that a failure to read one reaches
// the write, and not the flush that nobody can refuse.
func (a *Allocator) ensureData(bytes, floor uint64) error {
	for c := &a.data; ; {
		if !a.ensure(c, bytes+floor) {
			return ErrFull
		}
		if c.ready >= c.reserved+bytes {
			return nil
		}
		i := slices.IndexFunc(c.groups, func(g *group) bool { return !g.loaded && g.available > 0 })
		if err := a.load(c.groups[i]); err != nil {
			return err
		}
	}
}

// Reserve sets space aside, making chunks as needed.
func (a *Allocator) Reserve(n Amount, purpose Purpose) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if n.Data > 0 {
		if err := a.ensureData(n.Data, a.floor(purpose).Data); err != nil {
			return err
		}
	}
	need := a.floor(purpose).Metadata
	// The few blocks that a deletion takes come back with its commit; the floor above has room for them.
	if purpose != Deleting {
		need += n.Metadata
	}
	if c := &a.metadata; !a.ensure(c, need) {
		if c.available+c.pinned >= need {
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
	c := g.class
	if !g.stored || g.available < g.capacity || c == &a.system || len(c.groups) == 1 {
		return false
	}
	if c == &a.metadata {
		return c.available >= c.reserved+a.floor(Growing).Metadata+g.available
	}
	return !g.loaded || c.ready >= c.reserved+g.available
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
			g.update(0, false)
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
	// Each device loses its first unit, and a few more to rounding, superblocks and the floor.
	overhead := (a.metadataAllowance()+systemChunkLength)*uint64(a.metadata.profile.Copies()) +
		6*chunk.Unit*uint64(len(a.chunks.Items()))
	f := Figures{
		Capacity:     less(a.rawSize, overhead) / uint64(a.data.profile.Copies()) / chunk.Unit * chunk.Unit,
		DataUsed:     a.data.used() + a.data.reserved,
		MetadataUsed: a.metadata.used() + a.system.used(),
	}
	f.Available = min(less(f.Capacity, f.DataUsed), less(a.data.capacity+a.unallocatedForData(), f.DataUsed+a.floor(Growing).Data))
	return f
}

func (c *class) used() uint64 { return c.capacity - c.available - c.pinned }

// Profiles returns the profiles of new chunks.
func (a *Allocator) Profiles() (data, metadata chunk.Profile) {
	return a.data.profile, a.metadata.profile
}
