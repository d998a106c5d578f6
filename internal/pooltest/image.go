package pooltest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Image makes a blank, sparse file that is removed when the test ends.
func Image(t testing.TB, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "pool.img")
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, os.Truncate(path, size))
	return path
}

// Loop attaches an image to a loop device until the test ends, and returns the device's path.
func Loop(t testing.TB, path string) string {
	t.Helper()
	device, _ := attach(t, path)
	return device
}

// attach is Loop with a way to detach early.
func attach(t testing.TB, path string) (device string, detach func()) {
	t.Helper()
	NeedRoot(t)
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		missing(t, fmt.Sprintf("loop devices (%v)", err))
	}
	defer control.Close()
	image, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	defer image.Close()

	loop, err := configureLoop(control, image)
	// Another process can take the free device first.
	for tries := 0; (errors.Is(err, unix.EBUSY) || errors.Is(err, unix.ENXIO)) && tries < 500; tries++ {
		time.Sleep(10 * time.Millisecond)
		loop, err = configureLoop(control, image)
	}
	if err != nil {
		t.Fatalf("attach %s to a loop device: %v", path, err)
	}
	detach = sync.OnceFunc(func() {
		if err := releaseLoop(loop); err != nil {
			t.Errorf("detach %s from %s: %v", path, loop.Name(), err)
		}
	})
	t.Cleanup(detach)
	return loop.Name(), detach
}

// configureLoop returns a device that detaches itself at its last close, so a killed test leaves none behind.
func configureLoop(control, image *os.File) (*os.File, error) {
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	loop, err := os.OpenFile(fmt.Sprintf("/dev/loop%d", number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(image.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	if err := unix.IoctlLoopConfigure(int(loop.Fd()), &config); err != nil {
		return nil, errors.Join(err, loop.Close())
	}
	return loop, nil
}

// releaseLoop returns once the image is free, which a passing scan of all block devices can delay.
func releaseLoop(loop *os.File) error {
	record := filepath.Join("/sys/block", filepath.Base(loop.Name()), "loop/backing_file")
	ours, err := os.ReadFile(record)
	if err := errors.Join(err, loop.Sync(), loop.Close()); err != nil {
		return err
	}
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if now, _ := os.ReadFile(record); string(now) != string(ours) {
			return nil
		}
	}
	return errors.New("it is still open")
}

// blockDevices attaches those of the paths that are image files.
func blockDevices(t testing.TB, paths []string) (devices []string, detachAll func()) {
	t.Helper()
	var detaches []func()
	for _, path := range paths {
		info, err := os.Stat(path)
		must(t, err)
		if info.Mode().IsRegular() {
			device, detach := attach(t, path)
			path, detaches = device, append(detaches, detach)
		}
		devices = append(devices, path)
	}
	return devices, func() {
		for _, detach := range detaches {
			detach()
		}
	}
}
