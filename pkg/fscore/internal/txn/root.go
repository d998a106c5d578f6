package txn

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore/internal/btree"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
	"github.com/cowpool/cowpool/pkg/fscore/internal/space"
)

// Owner is the layer that fills a Root's tree. Its methods are called with
// the Root locked for writing.
type Owner interface {
	// Count sees each item that enters (+1) or leaves (-1) the tree.
	Count(key format.Key, value []byte, sign int)
	// Flush gives extents to all buffered data.
	Flush() error
}

// Root is a subvolume in use.
type Root struct {
	m *Manager
	// Opened is the root item as first read: good for what never changes.
	Opened format.Root

	mu sync.RWMutex
	// Tree and Usage may be read within Read, and changed within Change.
	Tree    *btree.Tree
	Usage   Usage
	owner   Owner
	deleted bool
	joined  *transaction // nil from its cut to its next change
	last    *transaction // that holds its last change
	work    work

	// These belong to the committer.
	key   format.Key
	item  format.Root
	saved Usage
}

// work is what a Root's changes leave for the commit.
type work struct {
	refs     []space.RefChange
	extents  []*Extent
	extra    uint64 // metadata for items that buffered data will need
	reserved uint64 // metadata
	load     int64
}

// Root returns a subvolume's Owner, the same each time. own makes the Owner of
// a Root that is not yet in use.
func (m *Manager) Root(id uint64, own func(*Root) Owner) (Owner, error) {
	m.mu.Lock()
	r, birth := m.roots[id], m.unborn[id]
	m.mu.Unlock()
	if r != nil {
		return r.owner, nil
	}
	if birth != nil {
		if err := m.await(context.Background(), birth, birth.finished); err != nil {
			return nil, err
		}
	}
	// While this is open no commit can finish, and so none can forget a deleted Root.
	reader := m.Reader()
	defer reader.Close()
	r, err := m.readRoot(reader, id)
	if err != nil {
		return nil, err
	}
	r.owner = own(r)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.roots[id] == nil {
		m.roots[id] = r
	}
	return m.roots[id].owner, nil
}

func (m *Manager) readRoot(reader *Reader, id uint64) (*Root, error) {
	key, item, found, err := findRoot(reader.roots, id)
	if err != nil {
		return nil, err
	}
	if !found || item.Refs == 0 || !format.IsSubvolume(id) || id == format.DataRelocTree {
		return nil, syscall.ENOENT
	}
	usage, err := readUsage(reader.roots, id, &item)
	if err != nil {
		return nil, err
	}
	r := &Root{m: m, Opened: item, Tree: m.store.Open(id, item.Block), Usage: usage, key: key, item: item, saved: usage}
	r.Tree.Watch = r.watch
	return r, nil
}

// watch derives the data references from the tree itself, so they cannot disagree.
func (r *Root) watch(key format.Key, value []byte, sign int) {
	if key.Type == format.TypeFileExtent {
		if e := format.ParseFileExtent(value); e.OnDisk() {
			r.work.refs = append(r.work.refs, space.RefChange{
				Extent: space.Range{Start: e.Address, Length: e.DiskBytes}, Ref: format.DataRef(r.ID(), key, &e), Delta: sign,
			})
		}
	}
	r.owner.Count(key, value, sign)
}

// ID is the subvolume's id.
func (r *Root) ID() uint64 { return r.key.ID }

// ReadOnly reports whether the subvolume has the read-only flag.
func (r *Root) ReadOnly() bool { return r.Opened.Flags&format.RootReadOnly != 0 }

// Generation is that of the commit that will hold the running Change.
func (r *Root) Generation() uint64 { return r.joined.generation }

// Read runs read with the Root locked for reading.
func (r *Root) Read(read func() error) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.deleted {
		return syscall.ESTALE
	}
	return read()
}

// Need is the worst case of a change.
type Need struct {
	Items int // that it touches in distant places of the tree
	Pages int // of data that it may buffer
	// Freeing lets it use the space that is kept for emptying a full pool.
	Freeing bool
	// Unseen says that no reader can tell, so a read-only subvolume allows it.
	Unseen bool
}

// The metadata that work is expected to cost a commit at most.
const (
	// blockCost, in blocks: the copy, half of a split, and twice its size in new references.
	blockCost = 4
	refCost   = 256
	pageCost  = 512 // a file extent, an extent item, a checksum and a free run
)

// ErrNoRoom is the error of Try when the pool lacks space.
var ErrNoRoom = errors.New("no room in the pool")

// Try is Change without waiting: where the pool lacks space it gives ErrNoRoom.
func (r *Root) Try(need Need, change func() (pages int, err error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.deleted {
		return syscall.ESTALE
	}
	if err := r.m.Writable(); err != nil || r.ReadOnly() && !need.Unseen {
		return syscall.EROFS
	}
	worst := space.Amount{
		Data:     uint64(need.Pages) * format.SectorSize,
		Metadata: uint64(need.Items*(r.Tree.Height()+1)*blockCost*r.m.store.NodeSize + need.Pages*pageCost),
	}
	if err := r.m.alloc.Reserve(worst, need.Freeing); err != nil {
		return fmt.Errorf("%w: %w", ErrNoRoom, err)
	}
	if err := r.join(); err != nil {
		r.m.alloc.Exchange(worst, space.Amount{})
		return err
	}
	pages := 0
	// A panic would leave half a change for the next commit.
	completed := false
	defer func() {
		if !completed {
			r.m.fail(fmt.Errorf("a change to subvolume %d panicked", r.ID()))
		}
	}()
	err, undoErr := r.Tree.Atomically(func() (err error) {
		pages, err = change()
		return err
	})
	completed = true
	if undoErr != nil {
		r.m.fail(fmt.Errorf("undoing a change to subvolume %d: %w", r.ID(), undoErr))
	}
	r.charge(worst, pages)
	return err
}

// Change reserves space and runs change with the Root locked for writing. If
// change fails, the tree is put back. change returns by how many pages the
// buffered data grew or shrank: their space stays reserved for NewExtent.
func (r *Root) Change(need Need, change func() (pages int, err error)) error {
	r.throttle()
	return r.m.untilRoom(func() error { return r.Try(need, change) })
}

// untilRoom repeats an attempt that gives ErrNoRoom while commits may help.
func (m *Manager) untilRoom(attempt func() error) error {
	for reclaimed := false; ; {
		err := attempt()
		switch {
		case !errors.Is(err, ErrNoRoom):
			return err
		case errors.Is(err, space.ErrBusy):
			err = m.tidy(context.Background())
		case reclaimed:
			return syscall.ENOSPC
		default:
			err, reclaimed = m.Reclaim(context.Background()), true
		}
		if err != nil {
			return err
		}
	}
}

func (r *Root) join() error {
	if r.joined != nil {
		return nil
	}
	m := r.m
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closing {
		return ErrClosed
	}
	r.joined, r.last = m.open, m.open
	m.open.roots = append(m.open.roots, r)
	return nil
}

// charge turns a worst case into what the work so far really needs.
func (r *Root) charge(worst space.Amount, pages int) {
	w := &r.work
	w.extra += uint64(max(0, pages)) * pageCost
	blocks := r.Tree.Dirtied()
	reserved := uint64(blocks*blockCost*r.m.store.NodeSize+len(w.refs)*refCost) + w.extra
	r.m.alloc.Exchange(worst, space.Amount{Data: uint64(pages * format.SectorSize), Metadata: reserved - w.reserved})
	load := int64(blocks + (len(w.refs)+len(w.extents))/64)
	if r.joined.load.Add(load-w.load) > r.m.maxLoad && !reached(r.joined.closed) {
		r.m.hurry()
	}
	w.reserved, w.load = reserved, load
}

// lightLoad is the load up to which a Root is not slowed for the sake of others.
const lightLoad = 32

// throttle holds a writer back while the commit of its transaction is overdue.
func (r *Root) throttle() {
	r.mu.RLock()
	t, own := r.joined, r.work.load
	r.mu.RUnlock()
	if t == nil {
		return
	}
	if load := t.load.Load(); load > 4*r.m.maxLoad || load > 2*r.m.maxLoad && own > lightLoad {
		_ = r.m.await(context.Background(), t, t.closed) // the change itself reports a failed pool
	}
}

// Flush has the Owner give extents to its buffered data now.
func (r *Root) Flush() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.flush()
}

func (r *Root) flush() error {
	if err := r.m.Err(); err != nil || r.joined == nil {
		return err
	}
	if err := r.owner.Flush(); err != nil {
		r.m.fail(fmt.Errorf("placing the data of subvolume %d: %w", r.ID(), err))
	}
	r.charge(space.Amount{}, 0)
	return r.m.Err()
}

// Sync makes the Root's changes so far durable.
func (r *Root) Sync() error {
	r.mu.RLock()
	t := r.last
	r.mu.RUnlock()
	if t == nil {
		return nil
	}
	return r.m.await(context.Background(), t, t.durable)
}

// Recount replaces an unknown Usage with what count returns, holding off all
// changes meanwhile.
func (r *Root) Recount(count func() (Usage, error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.deleted {
		return syscall.ESTALE
	}
	if r.Usage.Known {
		return nil
	}
	usage, err := count()
	if err != nil {
		return err
	}
	if r.Usage = usage; r.m.Writable() != nil {
		return nil
	}
	return r.join() // so that a commit saves it
}
