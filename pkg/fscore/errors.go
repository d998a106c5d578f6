package fscore

import (
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// The classes of failure, for errors.Is.
var (
	// ErrCorrupt means bad bytes on a device.
	ErrCorrupt = format.ErrCorrupt
	// ErrUnsupported means a btrfs feature that the engine lacks.
	ErrUnsupported = format.ErrUnsupported
	// ErrNotBtrfs means a device without a btrfs superblock.
	ErrNotBtrfs = format.ErrNotBtrfs
)

// Errno returns what an application should see for an error of this package:
// 0 for nil, a refusal's own errno, and EIO for every failure.
func Errno(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // a wrapped errno is a device's, not a refusal
		return errno
	}
	return syscall.EIO
}
