package space

import (
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

func blockKey(p format.Pointer) format.Key {
	return format.NewKey(p.Address, format.TypeMetadata, uint64(p.Level))
}

func dataKey(r Range) format.Key { return format.NewKey(r.Start, format.TypeExtent, r.Length) }

func (l *Ledger) rangeOf(extent format.Key) Range {
	if extent.Type == format.TypeMetadata {
		return Range{extent.ID, uint64(l.store.NodeSize)}
	}
	return Range{extent.ID, extent.Offset}
}

func (l *Ledger) extent(key format.Key) (format.Extent, error) {
	value, err := l.extents.need(key)
	return format.ParseExtent(key, value), err
}

// insertExtent records newly allocated space and its references, at least one.
func (l *Ledger) insertExtent(key format.Key, flags uint64, refs []format.CountedRef) error {
	if _, err := l.mark(l.rangeOf(key), +1); err != nil {
		return err
	}
	e := format.Extent{Refs: uint64(refs[0].Count), Generation: l.generation, Flags: flags, Inline: refs[:1]}
	if err := l.extents.Insert(key, e.Encode()); err != nil {
		return err
	}
	for _, r := range refs[1:] {
		if err := l.changeRef(key, r.Ref, int(r.Count)); err != nil {
			return err
		}
	}
	return nil
}

// changeRef adds to or takes from one reference of an extent, and frees the
// extent with its last.
func (l *Ledger) changeRef(key format.Key, ref format.Ref, delta int) error {
	l.refsChanged++
	e, err := l.extent(key)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(e.Inline, func(r format.CountedRef) bool { return r.Ref == ref }); i >= 0 {
		if e.Inline[i], err = recount(key, e.Inline[i], delta); e.Inline[i].Count == 0 {
			e.Inline = slices.Delete(e.Inline, i, i+1)
		}
	} else {
		err = l.changeOtherRef(key, &e, ref, delta)
	}
	if err != nil {
		return err
	}
	if e.Refs += uint64(delta); e.Refs == 0 {
		return l.freeExtent(key, &e)
	}
	return l.extents.Put(key, e.Encode())
}

func recount(extent format.Key, r format.CountedRef, delta int) (format.CountedRef, error) {
	count := int(r.Count) + delta
	ofBlock := r.Type == format.TypeTreeBlockRef || r.Type == format.TypeSharedBlockRef
	if count < 0 || ofBlock && count > 1 {
		return r, format.Corruptf("extent %d would have reference %+v %d times", extent.ID, r.Ref, count)
	}
	r.Count = uint32(count)
	return r, nil
}

// changeOtherRef changes a reference that is not inline: it is an item of its
// own, or new.
func (l *Ledger) changeOtherRef(key format.Key, e *format.Extent, ref format.Ref, delta int) error {
	var inline uint64
	for _, r := range e.Inline {
		inline += uint64(r.Count)
	}
	at, old := ref.Key(key.ID), format.CountedRef{Ref: ref}
	var err error
	if inline < e.Refs {
		if at, old, err = l.findKeyedRef(key.ID, ref); err != nil {
			return err
		}
	}
	changed, err := recount(key, old, delta)
	switch {
	case err != nil:
		return err
	case changed.Count == 0:
		return l.extents.Delete(at)
	case inline == e.Refs:
		// Like the kernel, add inline only while no reference has spilled.
		i, _ := slices.BinarySearchFunc(e.Inline, ref, func(r format.CountedRef, ref format.Ref) int { return r.Compare(ref) })
		if e.Inline = slices.Insert(e.Inline, i, changed); len(e.Encode()) < l.store.MaxExtentItem() {
			return nil
		}
		e.Inline = slices.Delete(e.Inline, i, i+1)
	}
	return l.extents.Put(at, changed.EncodeKeyed())
}

// findKeyedRef returns a reference and its key, or a count of 0 and a free key.
func (l *Ledger) findKeyedRef(extent uint64, ref format.Ref) (at format.Key, found format.CountedRef, err error) {
	at, found = ref.Key(extent), format.CountedRef{Ref: ref}
	// Colliding data references take the following offsets, and deleting one leaves a gap.
	const collisions = 1 << 10
	high := at
	if ref.Type == format.TypeDataRef {
		high.Offset += collisions
	}
	err = l.extents.Scan(at, high, func(key format.Key, value []byte) bool {
		if r := format.ParseKeyedRef(key, value); r.Ref == ref {
			at, found = key, r
			return false
		}
		if key == at {
			at.Offset++
		}
		return true
	})
	return at, found, err
}

func (l *Ledger) freeExtent(key format.Key, e *format.Extent) error {
	r := l.rangeOf(key)
	if len(e.Inline) > 0 {
		return format.Corruptf("extent %d has more references than it counts", r.Start)
	}
	g, err := l.mark(r, -1)
	if err != nil {
		return err
	}
	if err := l.extents.Delete(key); err != nil {
		return err
	}
	if e.Flags&format.ExtentData != 0 {
		l.alloc.pin(g, r)
		return l.deleteSums(r)
	}
	l.store.Forget(r.Start)
	// A block of this very commit was never part of a durable or a lent tree.
	if e.Generation == l.generation {
		l.alloc.giveBack(g, r)
	} else {
		l.alloc.pin(g, r)
	}
	return nil
}
