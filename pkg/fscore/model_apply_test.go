package fscore_test

import (
	"slices"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// effect is what an operation did to a model. The model has no clock, so it
// lists the inodes whose times are now due to be the operation's.
type effect struct {
	*model
	newIno fscore.Ino

	subject, orphan fscore.Ino   // as in Result
	born            bool         // the subject is new
	changed         []fscore.Ino // ctime
	modified        []fscore.Ino // mtime
}

// apply carries out an operation that has no refusals. If it makes an inode, that gets the number newIno.
func (m *model) apply(op fscore.Op, newIno fscore.Ino) *effect {
	e := &effect{model: m, newIno: newIno}
	switch op := op.(type) {
	case fscore.Create:
		e.create(op)
	case fscore.Link:
		e.subject = op.Ino
		e.attach(op.Dir, op.Name, m.inodes[op.Ino])
	case fscore.Remove:
		if in := e.detach(op.Dir, op.Name); in.Nlink == 0 && op.Evict {
			delete(m.inodes, in.Ino)
		} else if in.Nlink == 0 {
			e.orphan = in.Ino
		}
	case fscore.Rename:
		e.rename(op)
	case fscore.Write:
		e.subject = op.Ino
		m.inodes[op.Ino].write(op.Offset, op.Data)
		e.modify(op.Ino)
	case fscore.SetAttr:
		e.setAttr(op)
	case fscore.SetXattr:
		m.inodes[op.Ino].xattrs[op.Name] = op.Value
		e.changed = append(e.changed, op.Ino)
	case fscore.RemoveXattr:
		delete(m.inodes[op.Ino].xattrs, op.Name)
		e.changed = append(e.changed, op.Ino)
	case fscore.Evict:
		if m.inodes[op.Ino].Nlink == 0 {
			delete(m.inodes, op.Ino)
		}
	case fscore.PutFile:
		if m.child(op.Dir, op.Name) == nil {
			e.create(fscore.Create{Dir: op.Dir, Name: op.Name, Mode: syscall.S_IFREG | 0o600})
		}
		in := m.child(op.Dir, op.Name)
		in.truncate(0)
		in.write(0, op.Data)
		e.subject = in.Ino
		e.modify(in.Ino)
	}
	return e
}

func (e *effect) modify(ino fscore.Ino) {
	e.changed, e.modified = append(e.changed, ino), append(e.modified, ino)
}

func (e *effect) create(op fscore.Create) {
	in := newModelInode(fscore.Attr{Ino: e.newIno, Mode: op.Mode, UID: op.UID, GID: op.GID, Rdev: op.Rdev, Size: uint64(len(op.Target))})
	in.target = op.Target
	if dir := e.inodes[op.Dir]; dir.Mode&syscall.S_ISGID != 0 {
		in.GID = dir.GID
		if in.isDir() {
			in.Mode |= syscall.S_ISGID
		}
	}
	e.inodes[in.Ino], e.subject, e.born = in, in.Ino, true
	e.attach(op.Dir, op.Name, in)
	e.modify(in.Ino)
}

func (e *effect) attach(dir fscore.Ino, name string, in *modelInode) {
	e.inodes[dir].entries = append(e.inodes[dir].entries, modelEntry{name, in.Ino})
	in.Nlink++
	in.parent = dir
	e.changed = append(e.changed, in.Ino)
	e.modify(dir)
}

func (e *effect) detach(dir fscore.Ino, name string) *modelInode {
	in, parent := e.child(dir, name), e.inodes[dir]
	i := parent.find(name)
	parent.entries = slices.Delete(parent.entries, i, i+1)
	in.Nlink--
	in.parent = root
	e.changed = append(e.changed, in.Ino)
	e.modify(dir)
	return in
}

func (e *effect) rename(op fscore.Rename) {
	target := e.child(op.NewDir, op.NewName)
	if target == e.child(op.Dir, op.Name) {
		return
	}
	if target != nil {
		e.detach(op.NewDir, op.NewName)
	}
	e.attach(op.NewDir, op.NewName, e.detach(op.Dir, op.Name))
	if op.Exchange {
		e.attach(op.Dir, op.Name, target)
	} else if target != nil && target.Nlink == 0 {
		e.orphan = target.Ino
	}
}

func (e *effect) setAttr(op fscore.SetAttr) {
	in := e.inodes[op.Ino]
	e.subject, e.changed = op.Ino, append(e.changed, op.Ino)
	if op.Mode != nil {
		in.Mode = in.kind() | *op.Mode
	}
	if op.Size != nil && *op.Size != in.Size {
		in.truncate(*op.Size)
		if op.Mtime == nil {
			e.modify(op.Ino)
		}
	}
	setIfGiven(&in.UID, op.UID)
	setIfGiven(&in.GID, op.GID)
	setIfGiven(&in.Atime, op.Atime)
	setIfGiven(&in.Mtime, op.Mtime)
}

func setIfGiven[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}
