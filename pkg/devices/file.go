package devices

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// File is a Device on a block device or an image file.
type File struct {
	path     string
	readOnly bool
	block    bool
	length   int64    // in bytes, with the partial last block that Size leaves out
	file     *os.File // locked
	backing  *os.File // a loop device's image, locked; or nil

	flushMu  sync.Mutex
	flushErr error

	closeOnce sync.Once
}

var _ Device = (*File)(nil)

// Path returns the path given to Open.
func (f *File) Path() string { return f.path }

// Size returns the length that the device had when it was opened, in whole blocks.
func (f *File) Size() int64 { return f.length - f.length%BlockSize }

// Read implements Device.
func (f *File) Read(p []byte, offset int64) error {
	return f.onRange("read", offset, int64(len(p)), func(fd int) error {
		return readAt(func(p []byte, offset int64) (int, error) { return unix.Pread(fd, p, offset) }, p, offset)
	})
}

// Write implements Device.
func (f *File) Write(buffers [][]byte, offset int64) error {
	var length int64
	for _, p := range buffers {
		length += int64(len(p))
	}
	return f.onRange("write", offset, length, func(fd int) error {
		if f.readOnly {
			return unix.EROFS
		}
		return writeAt(func(buffers [][]byte, offset int64) (int, error) { return unix.Pwritev(fd, buffers, offset) }, buffers, offset)
	})
}

// Flush implements Device. After one failure it always fails: Linux reports
// lost writes only once, and a later success would not bring them back.
func (f *File) Flush() error {
	f.flushMu.Lock()
	defer f.flushMu.Unlock()
	if f.flushErr == nil {
		if err := f.control(unix.Fdatasync); err != nil {
			f.flushErr = fmt.Errorf("flush %q: %w", f.path, err)
		}
	}
	return f.flushErr
}

// Discard implements Device. It does nothing where the disk or the image's filesystem cannot discard.
func (f *File) Discard(offset, length int64) error {
	return f.onRange("discard", offset, length, func(fd int) error {
		var err error
		switch {
		case f.readOnly:
			return unix.EROFS
		case length == 0:
			return nil
		case f.block:
			err = discardBlocks(fd, offset, length)
		default:
			err = unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
		}
		if errors.Is(err, unix.EOPNOTSUPP) {
			return nil
		}
		return err
	})
}

func discardBlocks(fd int, offset, length int64) error {
	span := [2]int64{offset, length}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return errno
	}
	return nil
}

// Close implements Device. It does not flush, and may be called again.
func (f *File) Close() error {
	var err error
	f.closeOnce.Do(func() {
		err = errors.Join(unlockAndClose(f.file), unlockAndClose(f.backing))
		f.unregister()
	})
	return err
}

// onRange runs do if the range is valid, and says in any error what was tried.
func (f *File) onRange(verb string, offset, length int64, do func(fd int) error) error {
	var err error
	switch {
	case offset < 0 || length < 0 || offset > f.Size() || length > f.Size()-offset:
		err = fmt.Errorf("the range is outside the device's %d bytes", f.Size())
	case offset%BlockSize != 0 || length%BlockSize != 0:
		err = fmt.Errorf("the range is not aligned to %d bytes", BlockSize)
	default:
		err = f.control(do)
	}
	if err != nil {
		return fmt.Errorf("%s %d bytes at offset %d of %q: %w", verb, length, offset, f.path, err)
	}
	return nil
}

func (f *File) control(do func(fd int) error) error { return control(f.file, do) }

// control runs do, again if a signal interrupts it. A concurrent Close cannot
// pass the descriptor's number to another file meanwhile.
func control(file *os.File, do func(fd int) error) error {
	conn, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closedErr := conn.Control(func(fd uintptr) {
		for err = do(int(fd)); errors.Is(err, unix.EINTR); {
			err = do(int(fd))
		}
	})
	if closedErr != nil {
		return os.ErrClosed
	}
	return err
}

// nextData returns the first block at or after offset that may hold data, or Size.
func (f *File) nextData(offset int64) (int64, error) {
	next := offset
	err := f.control(func(fd int) (err error) {
		next, err = unix.Seek(fd, offset, unix.SEEK_DATA)
		return err
	})
	switch {
	case errors.Is(err, unix.ENXIO):
		return f.Size(), nil
	case errors.Is(err, unix.EINVAL): // the filesystem does not know its holes
		return offset, nil
	case err != nil:
		return 0, fmt.Errorf("find data in %q: %w", f.path, err)
	}
	return min(next-next%BlockSize, f.Size()), nil
}

// readTail returns the bytes past Size.
func (f *File) readTail() ([]byte, error) {
	length := int(f.length - f.Size())
	if length == 0 {
		return nil, nil
	}
	p := Alloc(BlockSize)
	err := f.control(func(fd int) error {
		n, err := unix.Pread(fd, p, f.Size())
		if err == nil && n < length {
			return errShrunk
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read the end of %q: %w", f.path, err)
	}
	return p[:length], nil
}
