package devices

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A loop device and its backing file are two doors to the same bytes, and the
// kernel's locks on one say nothing about the other. Both checks here learn of
// loop devices from sysfs, and find none where that is not mounted.

const (
	loopMajor = 7
	// Someone's backing file may be on a volume of the very pool being opened,
	// which cannot answer yet. The image's own filesystem has just answered.
	backingFilePatience = 5 * time.Second
)

// refuseLoops fails if a loop device other than except is backed by the image.
func refuseLoops(image, except identity) error {
	records, err := filepath.Glob("/sys/block/loop*/loop/backing_file")
	if err != nil {
		return err
	}
	for _, record := range records {
		sysDir := filepath.Dir(filepath.Dir(record))
		if except != (identity{}) && readLine(filepath.Join(sysDir, "dev")) == deviceNumber(except) {
			continue
		}
		node := filepath.Join("/dev", filepath.Base(sysDir))
		answer := make(chan bool, 1)
		go func() { answer <- backedBy(node, readLine(record), image) }()
		select {
		case backed := <-answer:
			if backed {
				return fmt.Errorf("%w: the image is attached to %s; detach that, or use it instead", ErrInUse, node)
			}
		case <-time.After(backingFilePatience):
		}
	}
	return nil
}

func backedBy(node, backingPath string, image identity) bool {
	if backingPath == "" { // detached since it was listed
		return false
	}
	if info, err := os.Stat(backingPath); err == nil {
		return identify(info) == image
	}
	// The name is gone, or belongs to another mount namespace.
	loop, err := os.Open(node)
	if err != nil {
		return false
	}
	defer loop.Close()
	backing, err := backingIdentity(loop)
	return err == nil && backing == image
}

// holdBackingFile locks the image behind f, if f is a loop device.
func (f *File) holdBackingFile(self identity) error {
	if unix.Major(self.device) != loopMajor {
		return nil
	}
	image, err := backingIdentity(f.file)
	if err != nil {
		return fmt.Errorf("the loop device has no backing file: %w", err)
	}
	if err := f.register(image); err != nil {
		return err
	}
	path := readLine(filepath.Join("/sys/dev/block", deviceNumber(self), "loop/backing_file"))
	// In a container the path may lead nowhere, or elsewhere. Whoever can reach
	// the image is then kept out by refuseLoops.
	if info, err := os.Stat(path); err == nil && identify(info) == image {
		if f.backing, err = os.Open(path); err != nil {
			return fmt.Errorf("open its backing file %q: %w", path, withoutPath(err))
		}
		if err := f.lock(f.backing, fmt.Sprintf("its backing file %q", path)); err != nil {
			return err
		}
	}
	return refuseLoops(image, self)
}

func backingIdentity(loop *os.File) (id identity, err error) {
	err = control(loop, func(fd int) error {
		status, err := unix.IoctlLoopGetStatus64(fd)
		if err != nil {
			return err
		}
		id = identity{device: status.Device, inode: status.Inode}
		if status.Rdevice != 0 { // backed by another block device
			id = identity{device: status.Rdevice}
		}
		return nil
	})
	return id, err
}

func deviceNumber(id identity) string {
	return fmt.Sprintf("%d:%d", unix.Major(id.device), unix.Minor(id.device))
}

// readLine returns a sysfs attribute, or "" if it is not there.
func readLine(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSuffix(string(text), "\n")
}
