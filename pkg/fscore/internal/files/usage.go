package files

import (
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
	"github.com/cowpool/cowpool/pkg/fscore/internal/txn"
)

// What a claim is charged besides data. Saved counts depend on these.
const (
	InodeCharge = 512
	NameCharge  = 256
	XattrCharge = 64
)

// Usage is what a subvolume holds, and may hold.
type Usage struct {
	// Bytes counts against Limit: data in whole blocks, and the charges for inodes, names and xattrs.
	Bytes  uint64
	Inodes uint64
	Limit  uint64 // 0 for none
}

// allocated is an inode's data in whole blocks. An inline extent counts as one,
// so that moving it out costs nothing.
func allocated(n *format.Inode) uint64 {
	if n.IsDir() {
		return 0
	}
	return format.RoundUp(n.Bytes)
}

func addCharge(u *txn.Usage, key format.Key, value []byte, sign int) {
	var bytes uint64
	switch key.Type {
	case format.TypeInode:
		n := format.ParseInode(value)
		bytes = InodeCharge + allocated(&n)
		u.Inodes += uint64(sign)
	case format.TypeDirIndex:
		bytes = NameCharge
	case format.TypeXattr:
		for _, e := range format.ParseDirEntries(value) {
			bytes += uint64(XattrCharge + len(e.Name) + len(e.Value))
		}
	}
	u.Bytes += uint64(sign) * bytes
}

// Count implements txn.Owner.
func (v *Volume) Count(key format.Key, value []byte, sign int) {
	if v.root.Usage.Known || key.Less(v.countedTo) {
		addCharge(&v.root.Usage, key, value, sign)
	}
}

// count makes the usage known, by reading the whole tree if another writer has
// changed it. It does so in steps, between which changes and commits go on.
func (v *Volume) count() error {
	for !v.counted.Load() {
		if err := v.root.Recount(v.countStep); err != nil {
			return err
		}
	}
	return nil
}

func (v *Volume) countStep() error {
	usage, next, budget := v.root.Usage, v.countedTo, 8*v.pool.m.Geometry().NodeSize
	usage.Known = true
	err := v.root.Tree.Scan(next, format.MaxKey, func(key format.Key, value []byte) bool {
		if budget < 0 {
			usage.Known, next = false, key
			return false
		}
		budget -= format.ItemSize + len(value)
		addCharge(&usage, key, value, +1)
		return true
	})
	if err == nil {
		v.root.Usage, v.countedTo = usage, next
		v.counted.Store(usage.Known)
	}
	return err
}

// Usage returns the running count.
func (v *Volume) Usage() (usage Usage, err error) {
	if err := v.count(); err != nil {
		return Usage{}, err
	}
	err = v.root.Read(func() error {
		usage = Usage{v.root.Usage.Bytes, v.root.Usage.Inodes, v.limit.Load()}
		return nil
	})
	return usage, err
}

// SetLimit sets the claim.
func (v *Volume) SetLimit(bytes uint64) { v.limit.Store(bytes) }
