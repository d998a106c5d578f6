package btree

import (
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// undoLog lists the items that entered and left a tree during Atomically.
type undoLog struct {
	active bool
	steps  []undoStep
	values []byte
}

type undoStep struct {
	key        format.Key
	entered    bool
	start, end int // in values, of an item that left
}

// keptUndoBytes bounds what an idle tree keeps of its log for the next use.
const keptUndoBytes = 16 << 10

func (t *Tree) note(key format.Key, value []byte, sign int) {
	if t.Watch != nil {
		t.Watch(key, value, sign)
	}
	if u := &t.undo; u.active {
		start := len(u.values)
		if sign < 0 {
			u.values = append(u.values, value...)
		}
		u.steps = append(u.steps, undoStep{key, sign > 0, start, len(u.values)})
	}
}

// Atomically runs change and, if that fails, puts the items back as they were.
// If undoErr is not nil the tree is half changed and must never be written.
func (t *Tree) Atomically(change func() error) (err, undoErr error) {
	u := &t.undo
	u.active = true
	err = change()
	u.active = false
	if err != nil {
		undoErr = t.rollBack()
	}
	if u.steps, u.values = u.steps[:0], u.values[:0]; cap(u.values) > keptUndoBytes {
		*u = undoLog{}
	}
	return err, undoErr
}

func (t *Tree) rollBack() error {
	steps := t.undo.steps
	for i, step := range slices.Backward(steps) {
		var err error
		switch {
		case !step.entered:
			err = t.Put(step.key, t.undo.values[step.start:step.end])
		case i > 0 && steps[i-1].key == step.key && !steps[i-1].entered:
			// The next step puts the old value over this one, in place.
		default:
			err = t.Delete(step.key)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
