package catalog

import (
	"context"
	"fmt"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// Expand raises a volume's claim to size.Required, mounted or not. A volume that
// is large enough already stays as it is.
func (c *Catalog) Expand(ctx context.Context, id ID, size SizeRange) (Item, error) {
	if id.Kind() != Volume {
		return Item{}, fmt.Errorf("%w: only a volume can be expanded", ErrInvalid)
	}
	if err := size.check(); err != nil {
		return Item{}, err
	}
	e, unchanged, err := c.beginExpand(id, size.Required)
	if e == nil {
		return unchanged, err
	}
	stored, err := c.writeSize(ctx, e, size.Required)

	c.mu.Lock()
	defer c.mu.Unlock()
	e.activity = idle
	if err != nil {
		e.claim = e.Size
		return Item{}, err
	}
	e.Size, e.stored = size.Required, stored
	c.log.Info("expanded a volume", "name", e.Name, "id", id.String(), "bytes", e.Size)
	return e.Item, nil
}

// beginExpand returns no entry if there is nothing to do or the call is refused.
func (c *Catalog) beginExpand(id ID, size uint64) (e *entry, unchanged Item, err error) {
	claimable := c.claimable(c.pool.Space())
	c.mu.Lock()
	defer c.mu.Unlock()
	e, err = c.findUsable(id)
	switch {
	case err != nil:
		return nil, Item{}, err
	case e.activity != idle:
		return nil, Item{}, e.busy()
	case size <= e.Size:
		return nil, e.Item, nil
	case e.copies > 0:
		// The copy has taken the old size, and must not get data that needs the new one.
		return nil, Item{}, e.busy()
	case size > claimable:
		return nil, Item{}, fmt.Errorf("%w: %d bytes are more than the whole pool offers (%d)", ErrSize, size, claimable)
	}
	e.activity = expanding
	return e, Item{}, nil
}

func (c *Catalog) writeSize(ctx context.Context, e *entry, size uint64) ([]byte, error) {
	stored, err := resizeRecord(e.stored, size)
	if err != nil {
		return nil, err
	}
	if err := c.writable(); err != nil {
		return nil, err
	}
	if err := c.admit(ctx, e, size, 0); err != nil {
		return nil, err
	}
	top := c.pool.Top()
	_, err = top.Apply(fscore.PutFile{Dir: c.folders[Volume].records, Name: fileName(e.Name), Data: stored})
	if err == nil {
		err = top.Sync()
	}
	if err != nil {
		return nil, c.changeFailed("expanding", e, err)
	}
	e.subvolume.SetLimit(size)
	return stored, nil
}
