package devices_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
)

func wantInUse(t *testing.T, path string, words ...string) {
	t.Helper()
	f, err := devices.Open(path, devices.OpenOptions{})
	if err == nil {
		must(t, f.Close())
	}
	if !errors.Is(err, devices.ErrInUse) {
		t.Fatalf("got %v, want ErrInUse", err)
	}
	wantError(t, err, append(words, path)...)
}

// tryLock takes a file's lock as another process would.
func tryLock(t *testing.T, path string) (unlock func(), err error) {
	t.Helper()
	f, err := os.Open(path)
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	return func() { must(t, unix.Flock(int(f.Fd()), unix.LOCK_UN)) }, unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
}

func TestOnlyDisksAndImagesOpen(t *testing.T) {
	dir := t.TempDir()
	fifo, absent := filepath.Join(dir, "fifo"), filepath.Join(dir, "absent")
	must(t, unix.Mkfifo(fifo, 0o600))
	for _, path := range []string{dir, fifo, os.DevNull} {
		_, err := devices.Open(path, devices.OpenOptions{})
		wantError(t, err, path, "neither a block device nor an image file")
	}
	if _, err := devices.Open(absent, devices.OpenOptions{}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v, want ErrNotExist", err)
	}
}

func TestDeviceListedTwice(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		path, alias := as(pooltest.Image(t, mib)), filepath.Join(t.TempDir(), "alias")
		must(t, os.Symlink(path, alias))
		first := open(t, path)
		wantInUse(t, path, "listed twice")
		wantInUse(t, alias, "listed twice", path)
		must(t, first.Close())
		open(t, alias)
	})
}

func TestOneHolderAtATime(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		t.Parallel()
		image := pooltest.Image(t, mib)
		path := as(image)
		// Locking the image stands for a cowpool that opened it before the loop device was set up.
		unlock, err := tryLock(t, image)
		must(t, err)
		wantInUse(t, path, "another process", image)
		unlock()

		open(t, path)
		for _, held := range []string{path, image} {
			if _, err := tryLock(t, held); !errors.Is(err, unix.EWOULDBLOCK) {
				t.Errorf("locking %s while it is open: %v", held, err)
			}
		}
	})
}

func TestMountedDeviceIsInUse(t *testing.T) {
	t.Parallel()
	image := pooltest.Image(t, 256*mib)
	pooltest.Run(t, "mkfs.btrfs", image)
	loop := pooltest.Loop(t, image)
	_, unmount := pooltest.KernelMount(t, loop)
	wantInUse(t, loop, "mounted")
	wantInUse(t, image, loop)
	unmount()

	open(t, loop)
	if err := unix.Mount(loop, t.TempDir(), "btrfs", unix.MS_RDONLY, ""); !errors.Is(err, unix.EBUSY) {
		t.Errorf("mounting an open device: %v", err)
	}
}

func TestImageBehindALoopDeviceIsInUse(t *testing.T) {
	image := pooltest.Image(t, mib)
	first := pooltest.Loop(t, image)
	wantInUse(t, image, first)
	wantInUse(t, pooltest.Loop(t, image), first)

	// The name that the kernel knows no longer leads to the file.
	other := image + ".link"
	must(t, errors.Join(os.Link(image, other), os.Remove(image)))
	wantInUse(t, other, "attached")
	must(t, os.Rename(other, image))
}

func TestLoopDeviceOverAnOpenImageIsInUse(t *testing.T) {
	image := pooltest.Image(t, mib)
	open(t, image)
	wantInUse(t, pooltest.Loop(t, image), image)
}
