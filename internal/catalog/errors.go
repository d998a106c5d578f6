package catalog

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// The ways in which a call is refused. Unless the error matches ErrPoolFailed, nothing has changed.
var (
	// ErrInvalid is an argument that can never be right.
	ErrInvalid = errors.New("invalid argument")
	// ErrNotFound is an id that names nothing on this pool.
	ErrNotFound = errors.New("not found")
	// ErrExists is a name taken by something other than what was asked for.
	ErrExists = errors.New("name taken")
	// ErrBusy is a conflict with a call still running.
	ErrBusy = errors.New("busy")
	// ErrInUse is a deletion of something that is mounted or holds other subvolumes.
	ErrInUse = errors.New("in use")
	// ErrSize is a size that this volume cannot have, however empty the pool.
	ErrSize = errors.New("size out of range")
	// ErrNoSpace is a claim or a change for which the pool has no room now.
	ErrNoSpace = errors.New("not enough space")
	// ErrLost is an item whose subvolume was removed behind the catalog's back.
	ErrLost = errors.New("subvolume missing")
	// ErrDamaged is an item whose record or subvolume cannot be read.
	ErrDamaged = errors.New("unreadable")
	// ErrNewer is a catalog or record that a later version of cowpool wrote.
	ErrNewer = errors.New("written by a newer cowpool")
	// ErrPoolFailed says that the pool has turned read-only. A change that was
	// under way may or may not be there when the pool is next opened.
	ErrPoolFailed = errors.New("the pool has failed and is read-only")
)

// writable fails once the pool has.
func (c *Catalog) writable() error {
	if err := c.pool.Err(); err != nil {
		return fmt.Errorf("%w: %w", ErrPoolFailed, err)
	}
	return nil
}

// changeFailed classifies the engine's error from a change.
func (c *Catalog) changeFailed(doing string, e *entry, err error) error {
	if failure := c.writable(); failure != nil {
		return fmt.Errorf("%s %s: %w", doing, e, failure)
	}
	switch fscore.Errno(err) {
	case syscall.ENOSPC:
		return fmt.Errorf("%w: %s %s: the pool is full", ErrNoSpace, doing, e)
	case syscall.EEXIST:
		return fmt.Errorf("%w: the pool holds %s with no record; it is left alone, so move or delete it to use the name",
			ErrExists, e.subvolumePath())
	case syscall.ENOTEMPTY:
		return fmt.Errorf("%w: %s holds nested subvolumes; delete those first", ErrInUse, e.subvolumePath())
	default:
		return fmt.Errorf("%s %s: %w", doing, e, err)
	}
}
