package files

import (
	"time"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
	"github.com/cowpool/cowpool/pkg/fscore/internal/space"
	"github.com/cowpool/cowpool/pkg/fscore/internal/txn"
)

// Ino is an inode number, unique within a subvolume.
type Ino uint64

const (
	// RootIno is every subvolume's top directory.
	RootIno = Ino(format.FirstID)
	// PlaceholderIno is the empty directory that a nested subvolume leaves in a snapshot.
	PlaceholderIno Ino = 2

	// MaxWrite limits Write.Data.
	MaxWrite = 1 << 20
	// MaxPutFile limits PutFile.Data to what is inline at every node size.
	MaxPutFile = 3900
	maxLinks   = 65535
)

// Op is a change to a subvolume: one of the structures of this file, by value.
type Op interface {
	need() txn.Need
	apply(*edit) error
}

// Result says what an Op did.
type Result struct {
	// Attr belongs to the inode that Create, Link, Write, SetAttr or PutFile made or changed.
	Attr Attr
	// Orphan is an inode that lost its last name to Remove or Rename. It stays usable until Evict.
	Orphan Ino
}

// Create makes a file, directory, symlink, device node, FIFO or socket, as
// Mode says. A setgid directory passes on its group.
type Create struct {
	Dir            Ino
	Name           string
	Mode, UID, GID uint32
	Rdev           uint64 // of a device node, as from unix.Mkdev
	Target         string // of a symlink
}

// Link gives an inode another name.
type Link struct {
	Ino, Dir Ino
	Name     string
}

// Remove is unlink or, with IsDir, rmdir.
type Remove struct {
	Dir   Ino
	Name  string
	IsDir bool
	// Evict frees the inode with its last name, for callers that know that nobody has it open.
	Evict bool
}

// Rename moves a name, replacing any at the new place.
type Rename struct {
	Dir, NewDir         Ino
	Name, NewName       string
	NoReplace, Exchange bool
}

// Write stores a copy of Data in a regular file.
type Write struct {
	Ino    Ino
	Offset uint64
	Data   []byte
}

// SetAttr changes ctime and the fields that are not nil. A different Size sets
// mtime too, unless Mtime is given.
type SetAttr struct {
	Ino            Ino
	Mode, UID, GID *uint32
	Size           *uint64
	Atime, Mtime   *time.Time
}

// SetXattr sets an extended attribute.
type SetXattr struct {
	Ino                     Ino
	Name                    string
	Value                   []byte
	MustCreate, MustReplace bool
}

// RemoveXattr removes an extended attribute.
type RemoveXattr struct {
	Ino  Ino
	Name string
}

// Evict frees an inode that has no name, and does nothing to one that has.
type Evict struct{ Ino Ino }

// PutFile makes a small file that only root can read, or replaces its contents.
type PutFile struct {
	Dir  Ino
	Name string
	Data []byte
}

// stepItems is the worst case, in items, of one step of removing many.
const stepItems = 4

func (Create) need() txn.Need      { return txn.Need{Items: 5} }
func (Link) need() txn.Need        { return txn.Need{Items: 5} }
func (Remove) need() txn.Need      { return txn.Need{Items: 4 + stepItems, Purpose: space.Shrinking} }
func (Rename) need() txn.Need      { return txn.Need{Items: 10} }
func (SetXattr) need() txn.Need    { return txn.Need{Items: 2} }
func (RemoveXattr) need() txn.Need { return txn.Need{Items: 2, Purpose: space.Shrinking} }
func (Evict) need() txn.Need       { return txn.Need{Items: 2 + stepItems, Purpose: space.Shrinking} }
func (PutFile) need() txn.Need     { return txn.Need{Items: 5 + stepItems} }

func (op Write) need() txn.Need {
	// One page more than the range touches, for an inline extent that has to move.
	touched := format.RoundUp(op.Offset%format.SectorSize+uint64(min(len(op.Data), MaxWrite))) / format.SectorSize
	return txn.Need{Items: 2 + stepItems, Pages: int(touched) + 1}
}

func (op SetAttr) need() txn.Need {
	switch {
	case op.Size == nil:
		return txn.Need{Items: 1}
	case *op.Size == 0:
		return txn.Need{Items: 2 + stepItems, Purpose: space.Shrinking}
	}
	return txn.Need{Items: 2 + stepItems, Pages: 1, Purpose: space.Shrinking}
}
