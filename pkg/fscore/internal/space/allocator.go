package space

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/cowpool/cowpool/pkg/fscore/internal/btree"
	"github.com/cowpool/cowpool/pkg/fscore/internal/chunk"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// group is the state of one chunk's space.
type group struct {
	*format.Chunk
	class *class

	// These are guarded by Allocator.mu.
	capacity  uint64 // the length, less what lies over superblocks
	available uint64 // neither allocated nor pinned
	longest   uint64 // no free run is longer
	free      runs   // valid only if loaded
	pinned    []Range
	loaded    bool
	broken    bool   // its free space is damaged, so it gives none
	lastRound uint64 // in which it last gave space

	// These belong to the Ledger.
	used   uint64
	stored bool
}

// class is all the groups of one kind.
type class struct {
	kind    uint64
	profile chunk.Profile
	groups  []*group
	cursor  uint64 // where the last allocation ended

	capacity, available, pinned, reserved uint64
}

// Committed lends the last committed free space tree until release is called.
// Ledger.Release must not run while a tree older than its commit's is lent.
type Committed func() (freeSpace btree.View, release func())

// Allocator hands out a pool's free space.
type Allocator struct {
	chunks    *chunk.Map
	nodeSize  uint64
	rawSize   uint64
	committed Committed
	log       *slog.Logger

	mu                     sync.Mutex
	groups                 []*group // sorted
	data, metadata, system class
	unstored               []*group
	sharedBytes            uint64 // the size of the Ledger's trees
	round                  uint64 // counts the calls of unpin
}

// NewAllocator returns an allocator with no groups, that makes chunks of the
// given profiles.
func NewAllocator(chunks *chunk.Map, nodeSize int, data, metadata chunk.Profile, committed Committed, log *slog.Logger) *Allocator {
	a := &Allocator{
		chunks: chunks, nodeSize: uint64(nodeSize), committed: committed, log: log,
		data:     class{kind: format.KindData, profile: data},
		metadata: class{kind: format.KindMetadata, profile: metadata},
		system:   class{kind: format.KindSystem, profile: metadata},
	}
	for _, member := range chunks.Members() {
		a.rawSize += member.Size
	}
	return a
}

func (a *Allocator) classOf(kind uint64) *class {
	switch kind {
	case format.KindData:
		return &a.data
	case format.KindMetadata:
		return &a.metadata
	case format.KindSystem:
		return &a.system
	}
	return nil
}

// withoutShadows removes from free what lies over superblocks.
func withoutShadows(c *format.Chunk, free runs) runs {
	for _, start := range chunk.SuperShadows(c) {
		free = free.remove(Range{start, format.StripeLen})
	}
	return free
}

// addGroup adds a chunk that lies after all others.
func (a *Allocator) addGroup(c *format.Chunk, used uint64) *group {
	g := &group{Chunk: c, class: a.classOf(c.Kind()), used: used, longest: c.Length, lastRound: a.round}
	g.capacity = withoutShadows(c, runs{{c.Start, c.Length}}).total()
	g.available = g.capacity - min(used, g.capacity)
	g.class.capacity += g.capacity
	g.class.available += g.available
	g.class.groups = append(g.class.groups, g)
	a.groups = append(a.groups, g)
	return g
}

// groupAt returns the group that holds a range.
func (a *Allocator) groupAt(r Range) (*group, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if g := findGroup(a.groups, r.Start); g != nil && r.End() <= g.End() {
		return g, nil
	}
	return nil, format.Corruptf("no block group holds the %d bytes at %d", r.Length, r.Start)
}

func findGroup(groups []*group, address uint64) *group {
	i, _ := slices.BinarySearchFunc(groups, address, func(g *group, address uint64) int {
		return cmp.Compare(g.End()-1, address)
	})
	if i < len(groups) && groups[i].Start <= address {
		return groups[i]
	}
	return nil
}

// load reads a group's free space. It lets go of a.mu meanwhile.
func (a *Allocator) load(g *group) {
	tree, release := a.committed()
	defer release()
	a.mu.Unlock()
	free, err := readFreeSpace(tree, g.Chunk)
	a.mu.Lock()
	if g.loaded || findGroup(a.groups, g.Start) != g {
		return
	}
	free = withoutShadows(g.Chunk, free)
	for _, r := range g.pinned {
		free = free.remove(r)
	}
	if err == nil && free.total() != g.available {
		err = format.Corruptf("%d bytes are listed as free, where %d must be", free.total(), g.available)
	}
	if err != nil {
		a.log.Error("a chunk's free space cannot be trusted and will not be used", "chunk", g.Start, "error", err)
		g.class.available -= g.available
		free, g.available, g.broken = nil, 0, true
	}
	g.free, g.loaded = free, true
}

// request describes the space to look for.
type request struct {
	least, most, align uint64
	// fromTop keeps such allocations together, at the far end of a group.
	fromTop bool
}

func (q request) fit(run Range) (Range, bool) {
	start, end := (run.Start+q.align-1)/q.align*q.align, run.End()/q.align*q.align
	if start >= end || end-start < q.least {
		return Range{}, false
	}
	length := min(end-start, q.most)
	if q.fromTop {
		start = end - length
	}
	return Range{start, length}, true
}

// search goes once round a loaded group's free runs, from the cursor.
func (g *group) search(q request) (Range, bool) {
	count, first := len(g.free), g.free.search(g.class.cursor)
	for step := range count {
		i := (first + step) % count
		if q.fromTop {
			i = count - 1 - step
		}
		if r, ok := q.fit(g.free[i]); ok {
			return r, true
		}
	}
	g.longest = q.least - 1
	return Range{}, false
}

// candidate returns a group that may satisfy q: the cursor's, or else the first.
func (c *class) candidate(q request) *group {
	promising := func(g *group) bool { return g != nil && min(g.available, g.longest) >= q.least }
	if g := findGroup(c.groups, c.cursor); promising(g) && !q.fromTop {
		return g
	}
	if i := slices.IndexFunc(c.groups, promising); i >= 0 {
		return c.groups[i]
	}
	return nil
}

func (a *Allocator) take(c *class, q request) (Range, bool) {
	for g := c.candidate(q); g != nil; g = c.candidate(q) {
		if !g.loaded {
			a.load(g)
			continue
		}
		if r, ok := g.search(q); ok {
			g.free, g.lastRound = g.free.remove(r), a.round
			g.available -= r.Length
			c.available -= r.Length
			if !q.fromTop {
				c.cursor = r.End()
			}
			return r, true
		}
	}
	return Range{}, false
}

var errOverdrawn = errors.New("space that was reserved is not there")

// shortExtent is the length below which a new chunk beats further splitting.
const shortExtent = 256 << 10

// TakeData turns reserved bytes into an extent of up to that length.
func (a *Allocator) TakeData(length uint64) (Range, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for q := (request{least: length, most: length, align: format.SectorSize}); q.least > 0; {
		if r, ok := a.take(&a.data, q); ok {
			a.data.reserved -= r.Length
			return r, nil
		}
		if q.least > shortExtent || !a.grow(&a.data) {
			q.least = format.RoundDown(q.least / 2)
		}
	}
	return Range{}, errOverdrawn
}

// takeBlock allocates a tree block. Blocks above the leaves are kept together,
// so that a snapshot finds the counts of its root's children in few leaves.
func (a *Allocator) takeBlock(tree uint64, level uint8) (uint64, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := &a.metadata
	if tree == format.ChunkTree {
		c = &a.system
	}
	for {
		if r, ok := a.take(c, request{a.nodeSize, a.nodeSize, a.nodeSize, level > 0}); ok {
			return r.Start, nil
		}
		if !a.grow(c) {
			return 0, errOverdrawn
		}
	}
}

// pin notes freed space, for the next unpin.
func (a *Allocator) pin(g *group, r Range) {
	a.mu.Lock()
	defer a.mu.Unlock()
	g.pinned = append(g.pinned, r)
	g.class.pinned += r.Length
}

// giveBack frees space that no commit and no reader has seen.
func (a *Allocator) giveBack(g *group, r Range) {
	a.mu.Lock()
	defer a.mu.Unlock()
	g.free = g.free.add(r)
	g.gain(r.Length)
}

func (g *group) gain(bytes uint64) {
	g.longest = g.Length
	g.available += bytes
	g.class.available += bytes
}

// unpin makes the space that the last commit freed available. Groups that are
// not in use keep up to loadedRuns free runs in memory.
func (a *Allocator) unpin(loadedRuns int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.round++
	kept := 0
	for _, g := range a.groups {
		if len(g.pinned) > 0 {
			g.unpin()
		}
		// What was taken two rounds ago is in the committed tree, so the group can be loaded again.
		if kept += len(g.free); kept > loadedRuns && g.lastRound+2 <= a.round && !g.broken {
			g.free, g.loaded = nil, false
		}
	}
}

func (g *group) unpin() {
	pinned := normalize(g.pinned)
	g.pinned = nil
	g.class.pinned -= pinned.total()
	if g.broken {
		return
	}
	g.gain(pinned.total())
	if g.loaded {
		g.free = g.free.union(pinned)
	}
}
