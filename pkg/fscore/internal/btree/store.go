package btree

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore/internal/chunk"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// Store reads and writes the tree blocks of a pool.
type Store struct {
	format.Geometry
	chunks *chunk.Map
	cache  *cache
}

// NewStore returns a Store that caches up to cacheBytes of blocks.
func NewStore(chunks *chunk.Map, geometry format.Geometry, cacheBytes int64) *Store {
	return &Store{Geometry: geometry, chunks: chunks, cache: newCache(cacheBytes, geometry.NodeSize)}
}

// Read returns a clean block, verified. The caller must not change it.
func (s *Store) Read(at format.Pointer) (format.Block, error) {
	if b := s.cache.get(at.Address); b != nil && b.Pointer() == at {
		return b, nil
	}
	b := format.Block(devices.Alloc(s.NodeSize))
	if err := s.chunks.Read(b, at.Address, len(b), func(int) error { return s.Verify(b, at) }); err != nil {
		return nil, err
	}
	s.cache.put(at.Address, b)
	return b, nil
}

// Forget drops a freed block from the cache.
func (s *Store) Forget(address uint64) { s.cache.forget(address) }

// Assign gives a place to each of the view's unwritten blocks that has none,
// and returns those places. place must not change the tree.
func (v View) Assign(place func(level uint8) (format.Pointer, error)) (assigned []format.Pointer, err error) {
	v.root.mem.walk(func(n *node) {
		if err == nil && n.home.Address == 0 {
			*n.home, err = place(n.block.Level())
			assigned = append(assigned, *n.home)
		}
	})
	return assigned, err
}

// walk visits a block in memory and those below it, children first.
func (n *node) walk(visit func(*node)) {
	if n == nil {
		return
	}
	for _, child := range n.children {
		child.walk(visit)
	}
	visit(n)
}

// writeBatch bounds the bytes of one round of writes.
const writeBatch = 4 << 20

// Write stores the unwritten blocks of frozen views, which must all have
// their places.
func (s *Store) Write(views ...View) error {
	type owned struct {
		*node
		owner uint64
	}
	var nodes []owned
	for _, v := range views {
		v.root.mem.walk(func(n *node) { nodes = append(nodes, owned{n, v.id}) })
	}
	slices.SortFunc(nodes, func(a, b owned) int { return cmp.Compare(a.home.Address, b.home.Address) })
	var batch chunk.Batch
	for _, n := range nodes {
		// Others may be reading the frozen block, so a copy is completed.
		b := format.Block(devices.Alloc(s.NodeSize))
		copy(b, n.block)
		for i, child := range n.children {
			if child != nil {
				b.SetChild(i, *child.home)
			}
		}
		s.Seal(b, *n.home, n.owner)
		if err := s.Validate(b, *n.home); err != nil {
			return fmt.Errorf("refusing to write a bad block of tree %d: %w", n.owner, err)
		}
		s.cache.put(n.home.Address, b)
		if s.chunks.Add(&batch, n.home.Address, b); batch.Size() >= writeBatch {
			if err := s.chunks.Write(&batch); err != nil {
				return err
			}
		}
	}
	return s.chunks.Write(&batch)
}
