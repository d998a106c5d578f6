package catalog

import (
	"errors"
	"fmt"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// Delete removes a volume or snapshot; its copies stay whole, and its space comes
// back in the background. An id that names nothing is no error.
func (c *Catalog) Delete(id ID) error {
	e, err := c.beginDelete(id)
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	if err = c.erase(e); err != nil {
		err = c.changeFailed("deleting", e, err)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	e.activity = idle
	if err != nil {
		return err
	}
	delete(c.entries, e.key)
	c.log.Info("deleted a "+string(e.key.kind), "name", e.Name, "id", id.String())
	return nil
}

func (c *Catalog) beginDelete(id ID) (*entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, err := c.find(id)
	switch {
	case err != nil:
		return nil, err
	case e.users > 0:
		return nil, fmt.Errorf("%w: %s is staged; unpublish and unstage it first", ErrInUse, e)
	case e.activity != idle || e.copies > 0:
		return nil, e.busy()
	}
	e.activity = deleting
	return e, nil
}

func (c *Catalog) erase(e *entry) error {
	top, file, folders := c.pool.Top(), fileName(e.Name), c.folders[e.key.kind]
	removeRecord := fscore.Remove{Dir: folders.records, Name: file, Evict: true}
	if !errors.Is(e.Problem, ErrLost) {
		return top.DeleteSubvolume(folders.subvolumes, file, removeRecord)
	}
	if _, err := top.Apply(removeRecord); err != nil {
		return err
	}
	return top.Sync()
}
