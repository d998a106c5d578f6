package catalog

import (
	"fmt"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// load makes an entry for each record of a kind. Only an unreadable folder stops it.
func (c *Catalog) load(kind Kind) error {
	const batch = 256
	dir := c.folders[kind].records
	if dir == 0 {
		return nil
	}
	for cookie := uint64(0); ; {
		files, err := c.pool.Top().ReadDir(dir, cookie, batch)
		if err != nil || len(files) == 0 {
			return err
		}
		for _, file := range files {
			cookie = file.Cookie
			name, ok := nameOf(file.Name)
			if !ok {
				c.log.Warn("ignoring a file that is no record", "folder", catalogFolder+"/"+kind.folder(), "file", file.Name)
				continue
			}
			e := &entry{Item: Item{Name: name}, key: keyOf(kind, name)}
			if e.Problem = c.loadEntry(e, file); e.Problem != nil {
				c.log.Warn("a "+string(kind)+" cannot be used", "name", name, "error", e.Problem)
			}
			c.entries[e.key] = e
		}
	}
}

// loadEntry fills in as much as can be read, and returns the entry's Problem.
func (c *Catalog) loadEntry(e *entry, file fscore.Entry) error {
	stored, err := readFile(c.pool.Top(), file)
	var item Item
	if err == nil {
		item, err = decodeRecord(stored, c.uuid, e.key.kind, e.Name)
	}
	if err != nil {
		return fmt.Errorf("the record %s is %w (%w); it and %s are left as they are",
			e.recordPath(), ErrDamaged, err, e.subvolumePath())
	}
	e.Item, e.stored = item, stored

	subvolume, err := c.openSubvolume(e)
	if fscore.Errno(err) == syscall.ENOENT {
		return fmt.Errorf("%w: %s was removed outside cowpool; put it back and restart the plugin, or delete the %s",
			ErrLost, e.subvolumePath(), e.key.kind)
	}
	if err != nil {
		return fmt.Errorf("the subvolume %s is %w: %w", e.subvolumePath(), ErrDamaged, err)
	}
	e.subvolume = subvolume
	if e.key.kind == Volume {
		e.claim = e.Size
		subvolume.SetLimit(e.Size)
	}
	return nil
}

// openSubvolume gives ENOENT also where something else has taken the subvolume's name.
func (c *Catalog) openSubvolume(e *entry) (*fscore.Subvolume, error) {
	dir := c.folders[e.key.kind].subvolumes
	if dir == 0 {
		return nil, syscall.ENOENT
	}
	found, err := c.pool.Top().Lookup(dir, fileName(e.Name))
	if err != nil {
		return nil, err
	}
	if found.Subvolume == 0 {
		return nil, syscall.ENOENT
	}
	return c.pool.Subvolume(found.Subvolume)
}
