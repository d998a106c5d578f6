package pooltest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// verdict notes a fatal failure, instead of passing it on.
type verdict struct {
	testing.TB
	failure string
}

func (v *verdict) Fatalf(format string, args ...any) {
	v.failure = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func wantCheckToFail(t *testing.T, words string, paths ...string) {
	t.Helper()
	v, done := &verdict{TB: t}, make(chan struct{})
	go func() {
		defer close(done)
		Check(v, paths...)
	}()
	<-done
	if !strings.Contains(v.failure, words) {
		t.Errorf("Check said %q, want a failure with %q", v.failure, words)
	}
}

func TestCheckSeesDamagedData(t *testing.T) {
	image, marker := Image(t, 128<<20), bytes.Repeat([]byte("marker.."), 1024)
	Run(t, "mkfs.btrfs", image)
	dir, unmount := KernelMount(t, image)
	must(t, os.WriteFile(filepath.Join(dir, "file"), marker, 0o600))
	unmount()
	Check(t, image)

	whole, err := os.ReadFile(image)
	must(t, err)
	f, err := os.OpenFile(image, os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteAt([]byte("damage"), int64(bytes.Index(whole, marker)))
	must(t, errors.Join(err, f.Close()))
	wantCheckToFail(t, "csum", image)
}

// btrfs check exits 0 when a mirror is missing.
func TestCheckSeesAMissingMember(t *testing.T) {
	a, b := Image(t, 256<<20), Image(t, 256<<20)
	Run(t, "mkfs.btrfs", "-d", "raid1", "-m", "raid1", a, b)
	Check(t, a, b)
	_, unmount := KernelMount(t, b, a)
	unmount()
	Check(t, b, a)
	wantCheckToFail(t, "missing", a)
}

func TestTreesDifferByEveryProperty(t *testing.T) {
	NeedRoot(t)
	dir := t.TempDir()
	a, b := filepath.Join(dir, "a"), filepath.Join(dir, "b")
	must(t, errors.Join(os.WriteFile(a, []byte("1"), 0o600), os.WriteFile(b, []byte("2"), 0o600)))
	read := func() Tree {
		for _, path := range []string{dir, a, b} { // so that no change shows only by its time
			must(t, unix.Utimes(path, make([]unix.Timeval, 2)))
		}
		return ReadDirTree(t, dir)
	}
	for i, change := range []func() error{
		func() error { return os.WriteFile(a, []byte("2"), 0o600) },
		func() error { return errors.Join(os.Remove(b), os.Link(a, b)) },
		func() error { return os.Chmod(a, 0o640) },
		func() error { return os.Chown(a, 1, 0) },
		func() error { return unix.Setxattr(a, "user.x", []byte("1"), 0) },
		func() error { return unix.Setxattr(a, "user.x", []byte("2"), 0) },
		func() error { return os.Symlink("a", a+"2") },
		func() error { return os.Remove(a + "2") },
	} {
		before := read()
		SameTree(t, read(), before)
		must(t, change())
		if len(read().differences(before)) == 0 {
			t.Errorf("change %d went unseen", i)
		}
	}
}
