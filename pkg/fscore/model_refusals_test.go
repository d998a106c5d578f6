package fscore_test

import (
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// refusals collects every errno that fits an operation. POSIX lets any one of them be reported.
type refusals struct {
	*model
	errnos []syscall.Errno
}

// refusals returns nothing for an operation that must succeed.
func (m *model) refusals(op fscore.Op) []syscall.Errno {
	r := &refusals{model: m}
	r.when(m.readOnly, syscall.EROFS)
	switch op := op.(type) {
	case fscore.Create:
		r.when(r.entry(op.Dir, op.Name) != nil, syscall.EEXIST)
	case fscore.Link:
		r.when(r.entry(op.Dir, op.Name) != nil, syscall.EEXIST)
		if in := r.inode(op.Ino); in != nil {
			r.when(in.isDir(), syscall.EPERM)
			r.when(in.Nlink == 0, syscall.ENOENT)
		}
	case fscore.Remove:
		in := r.entry(op.Dir, op.Name)
		if r.when(in == nil, syscall.ENOENT); in != nil {
			r.removable(in, op.IsDir)
		}
	case fscore.Rename:
		r.rename(op)
	case fscore.Write:
		r.holdsData(r.inode(op.Ino))
	case fscore.SetAttr:
		if in := r.inode(op.Ino); op.Size != nil {
			r.holdsData(in)
		}
	case fscore.SetXattr:
		if in := r.inode(op.Ino); in != nil {
			_, exists := in.xattrs[op.Name]
			r.when(exists && op.MustCreate, syscall.EEXIST)
			r.when(!exists && op.MustReplace, syscall.ENODATA)
		}
	case fscore.RemoveXattr:
		if in := r.inode(op.Ino); in != nil {
			_, exists := in.xattrs[op.Name]
			r.when(!exists, syscall.ENODATA)
		}
	case fscore.PutFile:
		r.holdsData(r.entry(op.Dir, op.Name))
	}
	return r.errnos
}

func (r *refusals) when(condition bool, errno syscall.Errno) {
	if condition {
		r.errnos = append(r.errnos, errno)
	}
}

func (r *refusals) inode(ino fscore.Ino) *modelInode {
	r.when(r.inodes[ino] == nil, syscall.ESTALE)
	return r.inodes[ino]
}

func (r *refusals) entry(dir fscore.Ino, name string) *modelInode {
	r.when(len(name) > fscore.MaxNameLen, syscall.ENAMETOOLONG)
	if in := r.inode(dir); in != nil {
		r.when(!in.isDir(), syscall.ENOTDIR)
		r.when(in.Nlink == 0, syscall.ENOENT)
	}
	return r.child(dir, name)
}

func (r *refusals) holdsData(in *modelInode) {
	if in != nil {
		r.when(in.isDir(), syscall.EISDIR)
		r.when(!in.isDir() && !in.isFile(), syscall.EINVAL)
	}
}

func (r *refusals) removable(in *modelInode, asDir bool) {
	r.when(in.isDir() && !asDir, syscall.EISDIR)
	r.when(!in.isDir() && asDir, syscall.ENOTDIR)
	r.when(len(in.entries) > 0, syscall.ENOTEMPTY)
}

func (r *refusals) rename(op fscore.Rename) {
	moved, target := r.entry(op.Dir, op.Name), r.entry(op.NewDir, op.NewName)
	r.when(op.NoReplace && op.Exchange, syscall.EINVAL)
	r.when(op.NoReplace && target != nil, syscall.EEXIST)
	r.when(moved == nil || op.Exchange && target == nil, syscall.ENOENT)
	if moved == nil || moved == target {
		return
	}
	r.when(moved.isDir() && r.contains(moved, op.NewDir), syscall.EINVAL)
	switch {
	case target == nil:
	case op.Exchange:
		r.when(target.isDir() && r.contains(target, op.Dir), syscall.EINVAL)
	default:
		r.removable(target, moved.isDir())
	}
}
