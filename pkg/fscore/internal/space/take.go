package space

import (
	"errors"
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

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
			if err := a.load(g); err != nil {
				a.log.Warn("a chunk's free space cannot be read", "chunk", g.Start, "error", err)
			}
			continue
		}
		if r, ok := g.search(q); ok {
			g.free, g.settledBy = g.free.remove(r), a.generation+2
			g.update(g.available-r.Length, true)
			if !q.fromTop {
				c.cursor = r.End() - 1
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
