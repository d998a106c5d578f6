package files

import (
	"slices"
	"strings"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

func (v *Volume) findXattr(ino Ino, name string) (hashed, error) {
	switch {
	case name == "" || len(name) > format.MaxNameLen:
		return hashed{}, syscall.ERANGE
	case strings.IndexByte(name, 0) >= 0:
		return hashed{}, syscall.EINVAL
	}
	return v.findHashed(ino, format.TypeXattr, name)
}

// Xattr returns the value of an extended attribute.
func (v *Volume) Xattr(ino Ino, name string) (value []byte, err error) {
	err = v.read(ino, func(*inode) error {
		h, err := v.findXattr(ino, name)
		if err != nil {
			return err
		}
		if h.at < 0 {
			return syscall.ENODATA
		}
		value = slices.Clone(h.entries[h.at].Value)
		return nil
	})
	return value, err
}

// XattrNames lists an inode's extended attributes.
func (v *Volume) XattrNames(ino Ino) (names []string, err error) {
	err = v.read(ino, func(n *inode) error {
		low, high := format.FirstKey(n.id(), format.TypeXattr), format.LastKey(n.id(), format.TypeXattr)
		return v.root.Tree.Scan(low, high, func(_ format.Key, value []byte) bool {
			for _, e := range format.ParseDirEntries(value) {
				names = append(names, e.Name)
			}
			return true
		})
	})
	return names, err
}

// editXattrs lets edit change the xattrs that share a name's hash.
func (e *edit) editXattrs(ino Ino, name string, edit func(h *hashed) error) error {
	n, err := e.inode(ino)
	if err != nil {
		return err
	}
	h, err := e.findXattr(ino, name)
	if err != nil {
		return err
	}
	if err := edit(&h); err != nil {
		return err
	}
	if err := e.storeList(h.key, format.EncodeDirEntries(h.entries...), syscall.ENOSPC); err != nil {
		return err
	}
	return e.put(&n)
}

func (op SetXattr) apply(e *edit) error {
	return e.editXattrs(op.Ino, op.Name, func(h *hashed) error {
		entry := format.DirEntry{Transid: e.root.Generation(), Type: format.EntryXattr, Name: op.Name, Value: op.Value}
		switch {
		case h.at >= 0 && op.MustCreate:
			return syscall.EEXIST
		case h.at < 0 && op.MustReplace:
			return syscall.ENODATA
		case h.at < 0:
			h.entries = append(h.entries, entry)
		default:
			h.entries[h.at] = entry
		}
		return nil
	})
}

func (op RemoveXattr) apply(e *edit) error {
	return e.editXattrs(op.Ino, op.Name, func(h *hashed) error {
		if h.at < 0 {
			return syscall.ENODATA
		}
		h.entries = slices.Delete(h.entries, h.at, h.at+1)
		return nil
	})
}
