package format

import "syscall"

const (
	rootSize    = 439
	oldRootSize = 239
)

// Root item flags.
const (
	RootReadOnly uint64 = 1 << 0
	RootDead     uint64 = 1 << 48
)

// Root is a root item: where a tree starts, and what is known of a subvolume.
type Root struct {
	Inode                                  Inode
	Block                                  Pointer
	DirID, ByteLimit, BytesUsed            uint64
	LastSnapshot, Flags                    uint64
	Refs                                   uint32
	DropProgress                           Key
	DropLevel                              uint8
	UUID, ParentUUID, ReceivedUUID         UUID
	Ctransid, Otransid, Stransid, Rtransid uint64
	Ctime, Otime, Stime, Rtime             Time
	Reserved                               [64]byte
}

// NewRoot returns the item of a new tree.
func NewRoot(tree uint64, nodeSize int) Root {
	r := Root{Refs: 1, Inode: Inode{
		Generation: 1, Size: 3, Bytes: uint64(nodeSize), Nlink: 1, Mode: syscall.S_IFDIR | 0o755, Flags: inodeRootInit,
	}}
	if IsSubvolume(tree) {
		r.DirID = FirstID
	}
	return r
}

func (r *Root) walk(w *wire) {
	r.Inode.walk(w)
	w.u64(&r.Block.Generation)
	w.u64(&r.DirID)
	w.u64(&r.Block.Address)
	w.u64(&r.ByteLimit)
	w.u64(&r.BytesUsed)
	w.u64(&r.LastSnapshot)
	w.u64(&r.Flags)
	w.u32(&r.Refs)
	w.key(&r.DropProgress)
	w.u8(&r.DropLevel)
	w.u8(&r.Block.Level)
	// A writer that predates the remaining fields leaves this copy behind.
	generation := r.Block.Generation
	if w.u64(&generation); generation != r.Block.Generation {
		return
	}
	w.array(r.UUID[:])
	w.array(r.ParentUUID[:])
	w.array(r.ReceivedUUID[:])
	w.u64(&r.Ctransid)
	w.u64(&r.Otransid)
	w.u64(&r.Stransid)
	w.u64(&r.Rtransid)
	w.time(&r.Ctime)
	w.time(&r.Otime)
	w.time(&r.Stime)
	w.time(&r.Rtime)
	w.array(r.Reserved[:])
}

// ParseRoot decodes a root item.
func ParseRoot(value []byte) (r Root) {
	w := reader(value)
	r.walk(&w)
	if r.Inode.Flags&inodeRootInit == 0 {
		r.Inode.Flags |= inodeRootInit
		r.Flags, r.ByteLimit = 0, 0
	}
	return r
}

// Encode returns the stored form.
func (r *Root) Encode() []byte {
	w := writer(rootSize)
	r.walk(&w)
	return w.buf
}
