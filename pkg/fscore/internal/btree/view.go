package btree

import "github.com/cowpool/cowpool/pkg/fscore/internal/format"

// node is a dirty or frozen block.
type node struct {
	block format.Block
	// children parallels the pointers of a block above the leaves. Where it is
	// not nil, the child is in memory and the pointer means nothing.
	children []*node
	epoch    uint64
	// home is filled in by Assign. It is apart from the node so that a list of
	// replaced blocks does not keep their bytes alive.
	home *format.Pointer
}

// link leads to a block in memory or, if mem is nil, on disk.
type link struct {
	mem  *node
	disk format.Pointer
}

func childLink(b format.Block, n *node, slot int) link {
	if n != nil && n.children[slot] != nil {
		return link{mem: n.children[slot]}
	}
	return link{disk: b.Child(slot)}
}

// View reads a tree. The values that it returns lie in the tree's blocks: they
// must not be changed, and last only until the tree is.
type View struct {
	store *Store
	id    uint64
	root  link
}

// View returns a view of the clean tree with the given root.
func (s *Store) View(id uint64, root format.Pointer) View {
	return View{store: s, id: id, root: link{disk: root}}
}

// ID is the tree's id.
func (v View) ID() uint64 { return v.id }

// Root returns where the root is or, once assigned, will be.
func (v View) Root() format.Pointer {
	if v.root.mem != nil {
		return *v.root.mem.home
	}
	return v.root.disk
}

// Height is the number of levels.
func (v View) Height() int {
	if v.root.mem != nil {
		return int(v.root.mem.block.Level()) + 1
	}
	return int(v.root.disk.Level) + 1
}

func (v View) load(l link) (format.Block, error) {
	if l.mem != nil {
		return l.mem.block, nil
	}
	b, err := v.store.Read(l.disk)
	if err == nil && b.Owner() != v.id && (!format.IsSubvolume(v.id) || !format.IsSubvolume(b.Owner())) {
		return nil, format.Corruptf("tree %d leads to block %d of tree %d", v.id, l.disk.Address, b.Owner())
	}
	return b, err
}

// child loads the child in a slot of b, which is n's block unless it is clean.
func (v View) child(b format.Block, n *node, slot int) (format.Block, link, error) {
	l := childLink(b, n, slot)
	child, err := v.load(l)
	if err != nil || l.mem != nil {
		return child, l, err
	}
	if child.Len() == 0 || child.Key(0) != b.Key(slot) || slot+1 < b.Len() && !child.Key(child.Len()-1).Less(b.Key(slot+1)) {
		return nil, l, format.Corruptf("tree block %d holds other keys than its parent says", l.disk.Address)
	}
	return child, l, nil
}

// floorSlot returns the last entry that is not above key, or -1.
func floorSlot(b format.Block, key format.Key) int {
	slot, found := b.Search(key)
	if found {
		return slot
	}
	return slot - 1
}

// Item is a key and its value.
type Item struct {
	Key   format.Key
	Value []byte
}

// Last returns the last item from low to high, both included.
func (v View) Last(low, high format.Key) (item Item, found bool, err error) {
	l := v.root
	b, err := v.load(l)
	for err == nil {
		slot := floorSlot(b, high)
		if slot < 0 || b.Level() == 0 && b.Key(slot).Less(low) {
			break
		}
		if b.Level() == 0 {
			return Item{b.Key(slot), b.Value(slot)}, true, nil
		}
		b, l, err = v.child(b, l.mem, slot)
	}
	return Item{}, false, err
}

// Get returns the value under a key.
func (v View) Get(key format.Key) (value []byte, found bool, err error) {
	item, found, err := v.Last(key, key)
	return item.Value, found, err
}

// Scan visits the items from low to high, both included, until visit returns
// false. visit must not change the tree.
func (v View) Scan(low, high format.Key, visit func(key format.Key, value []byte) bool) error {
	b, err := v.load(v.root)
	if err == nil {
		_, err = v.scan(b, v.root.mem, low, high, visit)
	}
	return err
}

func (v View) scan(b format.Block, n *node, low, high format.Key, visit func(format.Key, []byte) bool) (more bool, err error) {
	slot, found := b.Search(low)
	if b.Level() > 0 && !found && slot > 0 {
		slot--
	}
	for ; slot < b.Len(); slot++ {
		key := b.Key(slot)
		if high.Less(key) {
			return false, nil
		}
		if b.Level() == 0 {
			if !visit(key, b.Value(slot)) {
				return false, nil
			}
			continue
		}
		child, l, err := v.child(b, n, slot)
		if err != nil {
			return false, err
		}
		if more, err := v.scan(child, l.mem, low, high, visit); !more {
			return false, err
		}
	}
	return true, nil
}

// Keys returns the keys from low to high, for a caller that will change them.
func (v View) Keys(low, high format.Key) (keys []format.Key, err error) {
	err = v.Scan(low, high, func(key format.Key, _ []byte) bool {
		keys = append(keys, key)
		return true
	})
	return keys, err
}
