package mounts

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// kernelFlags are each flag's bits for mount_setattr and for mount.
var kernelFlags = map[Flags]struct {
	attr   uint64
	legacy uintptr
}{
	ReadOnly: {unix.MOUNT_ATTR_RDONLY, unix.MS_RDONLY},
	NoSUID:   {unix.MOUNT_ATTR_NOSUID, unix.MS_NOSUID},
	NoExec:   {unix.MOUNT_ATTR_NOEXEC, unix.MS_NOEXEC},
}

// bind mounts from at target, with flags added to its own. If it fails, nothing is mounted.
func bind(from *mount, target string, flags Flags) error {
	// An O_PATH descriptor opens no file: the server hears nothing of it.
	root, err := unix.Open(from.Mountpoint, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("finding %q: %w", from.Mountpoint, err)
	}
	defer unix.Close(root)

	// The table also lists mounts that have gone since, or whose parent folder was mounted over.
	var stat unix.Statx_t
	if err := unix.Statx(root, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &stat); err != nil {
		return fmt.Errorf("identifying %q: %w", from.Mountpoint, err)
	}
	if unix.Mkdev(stat.Dev_major, stat.Dev_minor) != from.device() {
		return fmt.Errorf("%w: %q no longer leads to the volume's mount", ErrState, from.Mountpoint)
	}

	flags |= from.flags()
	err = bindAtOnce(root, target, flags)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // before Linux 5.12, or filtered by seccomp
		err = bindThenRestrict(root, target, flags)
	}
	if err != nil {
		return fmt.Errorf("binding %q at %q: %w", from.Mountpoint, target, err)
	}
	return nil
}

// bindAtOnce sets the flags before the mount appears. They then reach the copies
// that propagate to the host too, which a remount's would not.
func bindAtOnce(root int, target string, flags Flags) error {
	tree, err := unix.OpenTree(root, "", unix.AT_EMPTY_PATH|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	attr := unix.MountAttr{Attr_set: unix.MOUNT_ATTR_NODEV}
	for flag, bits := range kernelFlags {
		if flags&flag != 0 {
			attr.Attr_set |= bits.attr
		}
	}
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &attr); err != nil {
		return err
	}
	return unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH)
}

func bindThenRestrict(root int, target string, flags Flags) error {
	if err := unix.Mount(fmt.Sprintf("/proc/self/fd/%d", root), target, "", unix.MS_BIND, ""); err != nil {
		return err
	}
	remount := uintptr(unix.MS_BIND | unix.MS_REMOUNT | unix.MS_NODEV)
	for flag, bits := range kernelFlags {
		if flags&flag != 0 {
			remount |= bits.legacy
		}
	}
	if err := unix.Mount("", target, "", remount, ""); err != nil {
		return errors.Join(err, detach(target))
	}
	return nil
}
