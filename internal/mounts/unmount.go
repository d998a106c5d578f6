package mounts

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// vacate clears the call's path for a new mount.
func (m *Manager) vacate(c *call) error {
	if err := m.removeStale(c); err != nil {
		return err
	}
	if other := c.table.top(c.path); other != nil {
		return fmt.Errorf("%w: %q is taken by %s", ErrState, c.path, other)
	}
	return nil
}

// removeStale detaches the volume's dead mounts from the top of the call's path.
// They may be busy for ever, and have nothing left to write.
func (m *Manager) removeStale(c *call) error {
	for top := c.table.top(c.path); top.isOf(c.id) && !c.stage.serves(top); top = c.table.pop(c.path) {
		if err := detach(c.path); err != nil {
			return err
		}
		m.log.Info("removed a stale mount", "volume", c.id, "path", c.path)
	}
	return nil
}

// removeAll takes every mount of the volume off the call's path.
func (m *Manager) removeAll(c *call) error {
	for {
		if err := m.removeStale(c); err != nil {
			return err
		}
		if !c.stage.serves(c.table.top(c.path)) {
			break
		}
		if err := unmount(c.path); err != nil {
			return err
		}
		c.table.pop(c.path)
	}
	if slices.ContainsFunc(c.table[c.path], func(mnt *mount) bool { return mnt.isOf(c.id) }) {
		return fmt.Errorf("%w: at %q the volume is hidden under %s; unmount that first", ErrState, c.path, c.table.top(c.path))
	}
	return nil
}

// unmount waits out a passing use of the mount, such as a stat, and no more.
func unmount(path string) error {
	const attempts, pause = 10, 20 * time.Millisecond
	for range attempts {
		err := unix.Unmount(path, unix.UMOUNT_NOFOLLOW)
		if !errors.Is(err, unix.EBUSY) {
			return unmountError(path, err)
		}
		time.Sleep(pause)
	}
	return fmt.Errorf("%w: %q is busy: a process has a file open in it, or something is mounted in it", ErrState, path)
}

func detach(path string) error {
	return unmountError(path, unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW))
}

func unmountError(path string, err error) error {
	if err != nil {
		return fmt.Errorf("unmounting %q: %w", path, err)
	}
	return nil
}
