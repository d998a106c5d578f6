package format

import (
	"slices"
	"syscall"
)

// MaxNameLen limits the names of files and of xattrs.
const MaxNameLen = 255

// DirEntrySize is the length of a directory entry or xattr without its name and value.
const DirEntrySize = 30

// EntryType says in a directory entry what kind of file it names.
type EntryType uint8

// The entry types that are not derived from a mode.
const (
	EntryDir   EntryType = 2
	EntryXattr EntryType = 8
)

var entryKinds = [...]uint32{
	1: syscall.S_IFREG, 2: syscall.S_IFDIR, 3: syscall.S_IFCHR, 4: syscall.S_IFBLK,
	5: syscall.S_IFIFO, 6: syscall.S_IFSOCK, 7: syscall.S_IFLNK, EntryXattr: 0,
}

// EntryTypeOf returns the entry type for a mode, or 0 if there is none.
func EntryTypeOf(mode uint32) EntryType {
	return EntryType(max(0, slices.Index(entryKinds[:], mode&syscall.S_IFMT)))
}

// Kind returns the S_IFMT bits of the type.
func (t EntryType) Kind() uint32 { return entryKinds[t] }

// DirEntry is a name in a directory, or an xattr. Names with the same hash
// share one item.
type DirEntry struct {
	Target  Key
	Transid uint64
	Type    EntryType
	Name    string
	Value   []byte // aliases the item
}

func (e *DirEntry) walk(w *wire) {
	valueLen, nameLen := uint16(len(e.Value)), uint16(len(e.Name))
	w.key(&e.Target)
	w.u64(&e.Transid)
	w.u16(&valueLen)
	w.u16(&nameLen)
	w.u8((*uint8)(&e.Type))
	w.text(&e.Name, nameLen)
	if w.writing {
		w.array(e.Value)
	} else {
		e.Value = w.take(int(valueLen))
	}
}

func (w *wire) text(s *string, length uint16) {
	if w.writing {
		w.buf = append(w.buf, *s...)
	} else {
		*s = string(w.take(int(length)))
	}
}

// ParseDirEntries decodes a directory item, a directory index or an xattr item.
func ParseDirEntries(value []byte) (entries []DirEntry) {
	for w := reader(value); len(w.buf) > 0; {
		var e DirEntry
		e.walk(&w)
		entries = append(entries, e)
	}
	return entries
}

// EncodeDirEntries returns the item that holds the entries.
func EncodeDirEntries(entries ...DirEntry) []byte {
	w := writer(2 * DirEntrySize)
	for i := range entries {
		entries[i].walk(&w)
	}
	return w.buf
}

func validDirEntries(key Key, value []byte) bool {
	for w := reader(value); len(w.buf) > 0; {
		var e DirEntry
		e.walk(&w)
		switch {
		case w.short || e.Name == "" || len(e.Name) > MaxNameLen || e.Type == 0 || e.Type > EntryXattr:
			return false
		case (key.Type == TypeXattr) != (e.Type == EntryXattr):
			return false
		case key.Type != TypeXattr && (len(e.Value) > 0 || e.Target.Type != TypeInode && e.Target.Type != TypeRoot):
			return false
		case key.Type == TypeDirIndex && len(w.buf) > 0:
			return false
		case key.Type != TypeDirIndex && key != NameKey(key.ID, key.Type, e.Name):
			return false
		}
	}
	return len(value) > 0
}

// InodeRef leads from an inode back to one of its names.
type InodeRef struct {
	Dir, Index uint64
	Name       string
}

func (r *InodeRef) walk(w *wire, kind ItemType) {
	nameLen := uint16(len(r.Name))
	if kind == TypeInodeExtRef {
		w.u64(&r.Dir)
	}
	w.u64(&r.Index)
	w.u16(&nameLen)
	w.text(&r.Name, nameLen)
}

// ParseInodeRefs decodes a plain or an extended inode reference item.
func ParseInodeRefs(key Key, value []byte) (refs []InodeRef) {
	for w := reader(value); len(w.buf) > 0; {
		r := InodeRef{Dir: key.Offset}
		r.walk(&w, key.Type)
		refs = append(refs, r)
	}
	return refs
}

// EncodeInodeRefs returns the item, plain or extended, that holds the references.
func EncodeInodeRefs(kind ItemType, refs ...InodeRef) []byte {
	w := writer(48)
	for i := range refs {
		refs[i].walk(&w, kind)
	}
	return w.buf
}

func validInodeRefs(key Key, value []byte) bool {
	for w := reader(value); len(w.buf) > 0; {
		var r InodeRef
		r.walk(&w, key.Type)
		if w.short || r.Name == "" || len(r.Name) > MaxNameLen {
			return false
		}
	}
	return len(value) > 0
}

const rootRefSize = 18

// ParseRootRef decodes the place of a subvolume's name in its parent. It has
// the layout of an extended inode reference.
func ParseRootRef(value []byte) (r InodeRef) {
	w := reader(value)
	r.walk(&w, TypeInodeExtRef)
	return r
}

// EncodeRootRef returns a root reference, which is also its back reference.
func EncodeRootRef(r InodeRef) []byte { return EncodeInodeRefs(TypeInodeExtRef, r) }
