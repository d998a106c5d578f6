package devices

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ErrInUse says that a device is held by someone else.
var ErrInUse = errors.New("in use")

// identity is the same for all the paths that lead to one device or file.
type identity struct {
	device uint64 // a block device's own number, or that of a file's filesystem
	inode  uint64 // 0 for a block device
}

func identify(info fs.FileInfo) identity {
	stat, _ := info.Sys().(*syscall.Stat_t)
	if info.Mode().Type() == fs.ModeDevice {
		return identity{device: stat.Rdev}
	}
	return identity{device: stat.Dev, inode: stat.Ino}
}

// registry lists what this process holds. The locks alone would keep a device
// from being opened twice, but could not say that the holder is the caller.
var registry = struct {
	sync.Mutex
	holders map[identity]*File
}{holders: map[identity]*File{}}

func (f *File) register(id identity) error {
	registry.Lock()
	defer registry.Unlock()
	if holder := registry.holders[id]; holder != nil {
		return fmt.Errorf("%w: it is the same device as %q, which is already open; is it listed twice?", ErrInUse, holder.path)
	}
	registry.holders[id] = f
	return nil
}

func (f *File) unregister() {
	registry.Lock()
	defer registry.Unlock()
	for id, holder := range registry.holders {
		if holder == f {
			delete(registry.holders, id)
		}
	}
}

// lock takes a file's flock until f is closed. The subject names the file in the error.
func (f *File) lock(file *os.File, subject string) error {
	err := outwait(unix.EWOULDBLOCK, func() error {
		return control(file, func(fd int) error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) })
	})
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%w: another process, such as a running cowpool, has locked %s", ErrInUse, subject)
	}
	if err != nil {
		return fmt.Errorf("lock %s: %w", subject, err)
	}
	return nil
}

// unlockAndClose unlocks first, because a forked child shares the lock until it execs.
func unlockAndClose(file *os.File) error {
	if file == nil {
		return nil
	}
	err := control(file, func(fd int) error { return unix.Flock(fd, unix.LOCK_UN) })
	return errors.Join(err, file.Close())
}

// outwait repeats try for half a second while it is busy: udev holds a disk for
// a moment whenever a writer has closed it.
func outwait(busy syscall.Errno, try func() error) error {
	err := try()
	for tries := 0; errors.Is(err, busy) && tries < 25; tries++ {
		time.Sleep(20 * time.Millisecond)
		err = try()
	}
	return err
}
