package catalog

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// volumeMode lets a pod write to a new volume whichever user it runs as, as it can to an emptyDir.
const volumeMode = 0o777

// Spec asks for a volume or a snapshot.
type Spec struct {
	Name       string
	Size       SizeRange // for a volume
	Source     ID        // for a volume: a volume, a snapshot or zero; for a snapshot: a volume
	Parameters map[string]string
	Owner      Owner
}

// CreateVolume makes an empty volume, a clone or a restored snapshot, or returns
// the one that an equal call has made.
func (c *Catalog) CreateVolume(ctx context.Context, spec Spec) (Item, error) {
	return c.create(ctx, Volume, spec)
}

// CreateSnapshot makes a read-only copy of the volume spec.Source, with every change
// that had returned, or returns the one that an equal call has made. It claims nothing.
func (c *Catalog) CreateSnapshot(ctx context.Context, spec Spec) (Item, error) {
	if spec.Source.Kind() != Volume {
		return Item{}, fmt.Errorf("%w: the source of a snapshot must be a volume", ErrInvalid)
	}
	spec.Size = SizeRange{}
	return c.create(ctx, Snapshot, spec)
}

// creation is an entry being made, and the source that it holds still.
type creation struct{ entry, source *entry }

func (c *Catalog) create(ctx context.Context, kind Kind, spec Spec) (Item, error) {
	if err := checkName(kind, spec.Name); err != nil {
		return Item{}, err
	}
	if err := spec.Size.check(); err != nil {
		return Item{}, err
	}
	// Before the entries are believed: after a failed deletion, one may be gone from the disk.
	if err := c.writable(); err != nil {
		return Item{}, err
	}
	job, existing, err := c.beginCreate(kind, spec)
	if job == nil {
		return existing, err
	}
	subvolume, err := c.writeNew(ctx, job)

	c.mu.Lock()
	defer c.mu.Unlock()
	e := job.entry
	if job.source != nil {
		job.source.copies--
	}
	if err != nil {
		delete(c.entries, e.key)
		return Item{}, err
	}
	e.subvolume, e.activity = subvolume, idle
	c.log.Info("created a "+string(kind), "name", e.Name, "id", e.ID.String(), "bytes", e.Size, "source", e.Source.String())
	return e.Item, nil
}

// beginCreate takes the name. It returns no job if the item exists or is refused.
func (c *Catalog) beginCreate(kind Kind, spec Spec) (job *creation, existing Item, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	k := keyOf(kind, spec.Name)
	if e := c.entries[k]; e != nil {
		if err := e.satisfies(spec); err != nil {
			return nil, Item{}, err
		}
		return nil, e.Item, nil
	}

	var source *entry
	var sourceSize uint64
	if !spec.Source.IsZero() {
		if source, err = c.findUsable(spec.Source); err != nil {
			return nil, Item{}, err
		}
		if source.activity != idle {
			return nil, Item{}, source.busy()
		}
		sourceSize = source.Size
	}
	e := &entry{key: k, activity: creating, Item: Item{
		ID:         ID{pool: c.uuid, key: k, token: newToken()},
		Name:       spec.Name,
		Source:     spec.Source,
		Parameters: maps.Clone(spec.Parameters),
		Owner:      spec.Owner,
		Created:    time.Now().UTC(),
	}}
	if e.Size, err = spec.Size.choose(sourceSize); err != nil {
		return nil, Item{}, err
	}
	if e.stored, err = encodeRecord(e.Item); err != nil {
		return nil, Item{}, err
	}
	if source != nil {
		source.copies++
	}
	c.entries[k] = e
	return &creation{entry: e, source: source}, Item{}, nil
}

// satisfies tells whether an existing entry is what a repeated call asks for.
func (e *entry) satisfies(spec Spec) error {
	switch {
	case e.activity == creating || e.activity == deleting:
		return e.busy()
	case e.Problem != nil:
		return fmt.Errorf("%w: %s: %s", ErrExists, e, e.Problem.Error())
	case e.Source != spec.Source:
		return fmt.Errorf("%w: %s exists with another source", ErrExists, e)
	case !spec.Size.contains(e.Size):
		return fmt.Errorf("%w: %s exists with a size of %d bytes", ErrExists, e, e.Size)
	case !maps.Equal(e.Parameters, spec.Parameters):
		return fmt.Errorf("%w: %s exists with other parameters", ErrExists, e)
	}
	return nil
}

// writeNew admits the claim, and commits the subvolume with its record.
func (c *Catalog) writeNew(ctx context.Context, job *creation) (*fscore.Subvolume, error) {
	e := job.entry
	if e.key.kind == Volume {
		var shared fscore.Usage
		if job.source != nil {
			shared, _ = job.source.subvolume.Usage() // if it cannot be counted, nothing is credited
		}
		if err := c.admit(ctx, e, e.Size, shared.Bytes); err != nil {
			return nil, err
		}
	}
	file, folders := fileName(e.Name), c.folders[e.key.kind]
	spec := fscore.SubvolumeSpec{
		Dir:      folders.subvolumes,
		Name:     file,
		ReadOnly: e.key.kind == Snapshot,
		Mode:     volumeMode,
		With:     fscore.PutFile{Dir: folders.records, Name: file, Data: e.stored},
	}
	if job.source != nil {
		spec.Source = job.source.subvolume
	}
	subvolume, err := c.pool.Top().CreateSubvolume(spec)
	if err != nil {
		return nil, c.changeFailed("creating", e, err)
	}
	if e.key.kind == Volume {
		subvolume.SetLimit(e.Size)
	}
	return subvolume, nil
}
