// Package catalog keeps the volumes and snapshots of one pool: a subvolume and a
// small record for each, in the pool's top level. docs/catalog.md has the stored format.
//
// Invariants:
//   - A subvolume and its record appear and vanish in one transaction.
//   - What a call reports is durable. An entry is hidden until its creation has
//     committed, and a new size until its record has, so a repeated call that
//     answers from memory has nothing left to sync.
//   - A claim is counted before its transaction starts and until its deletion has
//     committed, so concurrent calls never admit more than the capacity.
//   - What the catalog cannot understand it leaves alone: an unreadable record, or
//     a subvolume with no record, blocks its own name and nothing else.
//
// Locking: Catalog.mu guards the entries, and is never held across a call into the
// engine. An entry's activity and counters keep conflicting calls apart instead;
// the later one fails with ErrBusy rather than waiting.
package catalog

import (
	"fmt"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// Options configure Open.
type Options struct {
	// Overcommit is how many times the pool's capacity may be claimed. Zero means 1.
	Overcommit float64
	// ReadOnly opens the catalog for inspection: nothing missing is created.
	ReadOnly bool
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Catalog is the set of volumes and snapshots on a pool. It is safe for concurrent use.
type Catalog struct {
	pool       *fscore.Pool
	uuid       fscore.UUID
	overcommit float64
	log        *slog.Logger
	folders    map[Kind]folders

	mu      sync.Mutex
	entries map[key]*entry
}

// Item describes a volume or a snapshot.
type Item struct {
	ID         ID // zero if the record is unreadable
	Name       string
	Size       uint64 // the claim; for a snapshot, its source's claim when it was taken
	Source     ID     // what it was copied from, which may be gone; zero for none
	Parameters map[string]string
	Owner      Owner
	Created    time.Time
	Problem    error // why it cannot be used: matches ErrLost or ErrDamaged
}

// Owner is the Kubernetes object for which an item was made, where that is known.
type Owner struct {
	Namespace string `json:"namespace,omitempty"`
	Name      string `json:"name,omitempty"`
}

// activity is the change that an entry is going through.
type activity uint8

const (
	idle activity = iota
	creating
	expanding
	deleting
)

type entry struct {
	Item

	key       key
	stored    []byte            // the record as it is on the pool
	subvolume *fscore.Subvolume // nil while creating, and where Problem is set
	claim     uint64            // counted against the capacity; ahead of Size during a change
	activity  activity
	copies    int // snapshots and clones being made of it
	users     int // calls to Use not yet released
}

// CheckOvercommit tells whether a factor can be used as Options.Overcommit.
func CheckOvercommit(factor float64) error {
	if !(factor > 0) || math.IsInf(factor, 0) {
		return fmt.Errorf("the overcommit factor must be a number above 0, not %v", factor)
	}
	return nil
}

// Open reads the pool's catalog, making an empty one if there is none, and sets
// every volume's limit. A catalog of a newer version is refused untouched.
func Open(pool *fscore.Pool, opts Options) (*Catalog, error) {
	if opts.Overcommit == 0 {
		opts.Overcommit = 1
	}
	if err := CheckOvercommit(opts.Overcommit); err != nil {
		return nil, err
	}
	if opts.Logger == nil {
		opts.Logger = slog.Default()
	}
	c := &Catalog{
		pool:       pool,
		uuid:       pool.Status().UUID,
		overcommit: opts.Overcommit,
		log:        opts.Logger,
		entries:    map[key]*entry{},
	}
	var err error
	if c.folders, err = openLayout(pool.Top(), opts.ReadOnly); err != nil {
		return nil, err
	}
	for _, kind := range kinds {
		if err := c.load(kind); err != nil {
			return nil, fmt.Errorf("reading the %s records: %w", kind, err)
		}
	}
	return c, nil
}

// Pool returns the pool that the catalog is on.
func (c *Catalog) Pool() *fscore.Pool { return c.pool }

// UUID returns the pool's UUID, which is part of every id in the catalog.
func (c *Catalog) UUID() fscore.UUID { return c.uuid }

// Get returns the item with an id. It fails for one that cannot be used.
func (c *Catalog) Get(id ID) (Item, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, err := c.findUsable(id)
	if err != nil {
		return Item{}, err
	}
	return e.Item, nil
}

// Holds tells whether a name is taken.
func (c *Catalog) Holds(kind Kind, name string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[keyOf(kind, name)] != nil
}

// List returns every item of a kind in no order, those with a Problem too.
func (c *Catalog) List(kind Kind) []Item {
	c.mu.Lock()
	defer c.mu.Unlock()
	items := make([]Item, 0, len(c.entries))
	for _, e := range c.entries {
		if e.key.kind == kind && e.activity != creating {
			items = append(items, e.Item)
		}
	}
	return items
}

// Use returns an item's subvolume, which cannot be deleted until release is called.
func (c *Catalog) Use(id ID) (subvolume *fscore.Subvolume, release func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, err := c.findUsable(id)
	if err != nil {
		return nil, nil, err
	}
	if e.activity == deleting {
		return nil, nil, e.busy()
	}
	e.users++
	return e.subvolume, sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		e.users--
	}), nil
}

// Usage returns what a volume holds and its limit.
func (c *Catalog) Usage(id ID) (fscore.Usage, error) {
	c.mu.Lock()
	e, err := c.findUsable(id)
	c.mu.Unlock()
	if err != nil {
		return fscore.Usage{}, err
	}
	return e.subvolume.Usage()
}

// find returns the entry with an id. The caller holds c.mu.
func (c *Catalog) find(id ID) (*entry, error) {
	if e := c.entries[id.key]; e != nil && id.pool == c.uuid && e.activity != creating {
		if e.ID.IsZero() {
			// The name is this id's, but only the record could tell it from an earlier life.
			return nil, e.Problem
		}
		if e.ID == id {
			return e, nil
		}
	}
	return nil, fmt.Errorf("%w: no %s has the id %s", ErrNotFound, id.Kind(), id)
}

func (c *Catalog) findUsable(id ID) (*entry, error) {
	e, err := c.find(id)
	if err != nil {
		return nil, err
	}
	if e.Problem != nil {
		return nil, e.Problem
	}
	return e, nil
}

func (e *entry) String() string { return fmt.Sprintf("%s %q", e.key.kind, e.Name) }

func (e *entry) busy() error {
	return fmt.Errorf("%w: another call is working on %s", ErrBusy, e)
}
