package files

import (
	"fmt"
	"math"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cowpool/cowpool/pkg/fscore/internal/btree"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
	"github.com/cowpool/cowpool/pkg/fscore/internal/space"
	"github.com/cowpool/cowpool/pkg/fscore/internal/txn"
)

// Pool is what the subvolumes of a pool share.
type Pool struct {
	m             *txn.Manager
	buffer        *buffer
	longestExtent int
}

// NewPool returns a Pool that buffers up to bufferBytes of written data.
func NewPool(m *txn.Manager, bufferBytes int64) (*Pool, error) {
	b, err := newBuffer(int(bufferBytes / format.SectorSize))
	return &Pool{m, b, longestExtent(m.Allocator().Figures().Capacity)}, err
}

// Volume is the files of one subvolume.
type Volume struct {
	pool *Pool
	root *txn.Root

	limit   atomic.Uint64
	counted atomic.Bool // the usage is known

	countedTo format.Key // while it is not, the items before this are in it
	lastIno   uint64     // 0 until the tree has been asked
	dirty     map[Ino]pages
}

// Volume returns a subvolume, the same Volume each time.
func (p *Pool) Volume(id uint64) (*Volume, error) {
	owner, err := p.m.Root(id, func(r *txn.Root) txn.Owner {
		v := &Volume{pool: p, root: r, dirty: map[Ino]pages{}}
		v.counted.Store(r.Usage.Known)
		return v
	})
	if err != nil {
		return nil, err
	}
	return owner.(*Volume), nil
}

// Root returns the subvolume below the files.
func (v *Volume) Root() *txn.Root { return v.root }

// change is an Op with all that would otherwise depend on when it is applied.
type change struct {
	op   Op
	time time.Time
	ino  Ino // for the inode that it may make; chosen when it is first applied
}

// edit is one application of a change.
type edit struct {
	*Volume
	*change
	tree    *btree.Tree
	now     format.Time
	spare   [][]byte // pages taken for it
	claimed int      // of those, from the first, for its effects
	result  Result
	named   format.InodeRef // the last name that it added
	// rest is what remains of a change that was too long for one step.
	rest Op
	// effects are its changes to the buffered pages, made once nothing can fail.
	effects []func()
	grown   int // by how many pages the effects grow the buffered data
}

// Apply makes one change, whole or not at all. Only the shrinking of a file of
// very many extents takes several steps, each a valid shorter file.
func (v *Volume) Apply(op Op) (Result, error) {
	if op == nil {
		return Result{}, syscall.EINVAL
	}
	c := &change{op: op, time: time.Now()}
	_, removing := op.(Remove)
	for {
		e, err := v.apply(c, v.root.Change)
		if evict, evicting := c.op.(Evict); err != nil && removing && evicting {
			return Result{Orphan: evict.Ino}, nil // the name is gone, so the Remove has succeeded
		}
		if err != nil {
			return Result{}, err
		}
		if c.op = e.rest; c.op == nil {
			return e.result, nil
		}
	}
}

// apply applies a change through Root.Change or Root.Try.
func (v *Volume) apply(c *change, run func(txn.Need, func() (int, error)) error) (*edit, error) {
	need, limit := c.op.need(), v.limit.Load()
	if limit > 0 && need.Purpose == space.Growing {
		if err := v.count(); err != nil {
			return nil, err
		}
	}
	spare, err := v.pool.buffer.take(need.Pages)
	if err != nil {
		return nil, syscall.EROFS
	}
	e := &edit{Volume: v, change: c, tree: v.root.Tree, now: format.TimeOf(c.time), spare: spare}
	var held int
	err = run(need, func() (int, error) {
		before := v.root.Usage.Bytes
		if err := c.op.apply(e); err != nil {
			return 0, err
		}
		if after := v.root.Usage.Bytes; limit > 0 && v.root.Usage.Known && after > before && after > limit {
			return 0, syscall.ENOSPC
		}
		for _, effect := range e.effects {
			effect()
		}
		e.spare = e.spare[e.claimed:]
		held = v.pool.buffer.hold(v, e.grown)
		return e.grown, nil
	})
	v.pool.buffer.give(e.spare, nil)
	if held >= v.pool.buffer.flushAt() {
		_ = v.root.Flush() // the change is made; a failure here shows in Sync
	}
	return e, err
}

// findLastIno must run before an inode is made or evicted, so that numbers
// only rise while the pool is open.
func (e *edit) findLastIno() error {
	if e.lastIno != 0 {
		return nil
	}
	last, _, err := e.tree.Last(format.Key{}, format.LastKey(format.LastID, math.MaxUint8))
	if err == nil {
		e.lastIno = max(last.Key.ID, format.FirstID)
	}
	return err
}

// newIno returns the change's inode number.
func (e *edit) newIno() (Ino, error) {
	if err := e.findLastIno(); err != nil {
		return 0, err
	}
	if e.ino == 0 {
		if e.lastIno == format.LastID {
			return 0, syscall.ENOSPC
		}
		e.ino = Ino(e.lastIno + 1)
	}
	e.lastIno = max(e.lastIno, uint64(e.ino))
	return e.ino, nil
}

// fail adds to an error where it happened, unless it is a mere refusal.
func (v *Volume) fail(ino Ino, err error) error {
	if _, refusal := err.(syscall.Errno); err == nil || refusal { //nolint:errorlint // a wrapped errno is a device's
		return err
	}
	return fmt.Errorf("subvolume %d, inode %d: %w", v.root.ID(), ino, err)
}
