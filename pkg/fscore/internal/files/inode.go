package files

import (
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// Attr is what stat shows of an inode.
type Attr struct {
	Ino                        Ino
	Generation                 uint64 // of the commit that made it
	Mode                       uint32 // the S_IFMT and permission bits
	Nlink                      uint32 // 1 for every directory that has a name
	UID, GID                   uint32
	Rdev                       uint64 // as from unix.Mkdev
	Size                       uint64
	Allocated                  uint64 // bytes, in whole blocks
	Atime, Mtime, Ctime, Btime time.Time
}

// inode is a copy of an inode item.
type inode struct {
	ino Ino
	format.Inode
}

func (n *inode) id() uint64   { return uint64(n.ino) }
func (n *inode) summed() bool { return n.Flags&format.InodeNoDataSum == 0 }

// The stored form of a device number is the kernel's own.
const (
	minorBits = 20
	majorBits = 12
)

func (n *inode) attr() Attr {
	return Attr{
		Ino: n.ino, Generation: n.Generation, Mode: n.Mode, Nlink: n.Nlink, UID: n.UID, GID: n.GID,
		Rdev: unix.Mkdev(uint32(n.Rdev>>minorBits), uint32(n.Rdev%(1<<minorBits))),
		Size: n.Size, Allocated: allocated(&n.Inode),
		Atime: n.Atime.Go(), Mtime: n.Mtime.Go(), Ctime: n.Ctime.Go(), Btime: n.Otime.Go(),
	}
}

func inodeKey(ino Ino) format.Key { return format.FirstKey(uint64(ino), format.TypeInode) }
func orphanKey(ino Ino) format.Key {
	return format.NewKey(format.OrphanID, format.TypeOrphan, uint64(ino))
}

func (v *Volume) inode(ino Ino) (inode, error) {
	if ino == PlaceholderIno {
		return inode{ino, format.NewTopDir(0, 0o755, v.root.Opened.Otime)}, nil
	}
	value, found, err := v.root.Tree.Get(inodeKey(ino))
	if err == nil && !found {
		err = syscall.ESTALE
	}
	return inode{ino, format.ParseInode(value)}, err
}

// read runs a reader of one inode under the lock.
func (v *Volume) read(ino Ino, read func(*inode) error) error {
	return v.fail(ino, v.root.Read(func() error {
		n, err := v.inode(ino)
		if err != nil {
			return err
		}
		return read(&n)
	}))
}

// Stat returns an inode's attributes.
func (v *Volume) Stat(ino Ino) (attr Attr, err error) {
	err = v.read(ino, func(n *inode) error {
		attr = n.attr()
		return nil
	})
	return attr, err
}

// put stores an inode that has changed.
func (e *edit) put(n *inode) error {
	if n.ino == PlaceholderIno {
		return syscall.EPERM
	}
	n.Ctime, n.Transid = e.now, e.root.Generation()
	n.Sequence++
	return e.tree.Put(inodeKey(n.ino), n.Encode())
}

// putResult stores the inode that the change is about.
func (e *edit) putResult(n *inode) error {
	err := e.put(n)
	e.result.Attr = n.attr()
	return err
}

func (op Create) apply(e *edit) error {
	n, err := e.create(op)
	if err != nil {
		return err
	}
	return e.putResult(&n)
}

// create does all of a Create but storing the inode.
func (e *edit) create(op Create) (n inode, err error) {
	dir, err := e.vacancy(op.Dir, op.Name)
	if err != nil {
		return n, err
	}
	n.Inode = format.Inode{
		Generation: e.root.Generation(), Nlink: 1, Mode: op.Mode & (syscall.S_IFMT | 0o7777), UID: op.UID, GID: op.GID,
		Atime: e.now, Mtime: e.now, Otime: e.now,
	}
	if err := e.checkCreate(op, &n); err != nil {
		return n, err
	}
	if dir.Mode&syscall.S_ISGID != 0 {
		if n.GID = dir.GID; n.IsDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	if n.ino, err = e.newIno(); err != nil {
		return n, err
	}
	if err := e.addName(op.Dir, op.Name, inodeKey(n.ino), format.EntryTypeOf(n.Mode)); err != nil {
		return n, err
	}
	if n.Kind() == syscall.S_IFLNK {
		err = e.putInline(&n, []byte(op.Target))
	}
	return n, err
}

// checkCreate checks what depends on the kind of file, and sets the device number.
func (e *edit) checkCreate(op Create, n *inode) error {
	switch n.Kind() {
	case syscall.S_IFLNK:
		if op.Target == "" {
			return syscall.ENOENT
		}
		if strings.IndexByte(op.Target, 0) >= 0 {
			return syscall.EINVAL
		}
		if len(op.Target) > e.pool.m.Geometry().MaxInline() {
			return syscall.ENAMETOOLONG
		}
	case syscall.S_IFCHR, syscall.S_IFBLK:
		major, minor := uint64(unix.Major(op.Rdev)), uint64(unix.Minor(op.Rdev))
		if major >= 1<<majorBits || minor >= 1<<minorBits {
			return syscall.EINVAL
		}
		n.Rdev = major<<minorBits | minor
	}
	if format.EntryTypeOf(n.Mode) == 0 {
		return syscall.EINVAL
	}
	return nil
}

func (op SetAttr) apply(e *edit) error {
	n, err := e.inode(op.Ino)
	if err != nil {
		return err
	}
	if op.Size != nil {
		done, err := e.truncate(&n, *op.Size)
		if err != nil {
			return err
		}
		if !done {
			e.rest = op
		}
	}
	if op.Mode != nil {
		n.Mode = n.Kind() | *op.Mode&0o7777
	}
	if op.UID != nil {
		n.UID = *op.UID
	}
	if op.GID != nil {
		n.GID = *op.GID
	}
	if op.Atime != nil {
		n.Atime = format.TimeOf(*op.Atime)
	}
	if op.Mtime != nil {
		n.Mtime = format.TimeOf(*op.Mtime)
	}
	return e.putResult(&n)
}
