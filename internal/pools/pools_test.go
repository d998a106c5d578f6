package pools

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/catalog"
	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore"
)

var (
	plain = ProvisionOptions{Logger: slog.New(slog.DiscardHandler)}
	adopt = ProvisionOptions{Logger: plain.Logger, Adopt: true}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func blank(t *testing.T) string { return pooltest.Image(t, 256<<20) }

func scribbled(t *testing.T, offset int64, text string) string {
	path := blank(t)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt([]byte(text), offset)
	must(t, errors.Join(err, file.Close()))
	return path
}

func made(t *testing.T, tool string, args ...string) string {
	pooltest.NeedTool(t, tool)
	path := blank(t)
	pooltest.Run(t, tool, append(args, path)...)
	return path
}

// btrfsWith is a filesystem from mkfs.btrfs that holds these files.
func btrfsWith(t *testing.T, label string, files map[string]string) string {
	root := t.TempDir()
	for name, text := range files {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o755))
		must(t, os.WriteFile(filepath.Join(root, name), []byte(text), 0o644))
	}
	return made(t, "mkfs.btrfs", "--label", label, "--rootdir", root)
}

// serve does what the plugin does, and returns the pool's UUID.
func serve(t *testing.T, opts ProvisionOptions, paths ...string) fscore.UUID {
	t.Helper()
	pool, err := Provision(paths, opts)
	must(t, err)
	_, err = catalog.Open(pool.Pool, catalog.Options{})
	uuid := pool.Status().UUID
	must(t, errors.Join(err, pool.Close()))
	pooltest.Check(t, paths...)
	return uuid
}

// watch returns a check that no image has been written to since.
func watch(t *testing.T, paths ...string) (untouched func()) {
	long := time.Unix(1e9, 0)
	for _, path := range paths {
		must(t, os.Chtimes(path, long, long))
	}
	return func() {
		t.Helper()
		for _, path := range paths {
			if info, err := os.Stat(path); err != nil || !info.ModTime().Equal(long) {
				t.Errorf("%s was written to (%v)", path, err)
			}
		}
	}
}

func expectRefusal(t *testing.T, err error, mentions ...string) {
	t.Helper()
	if err == nil {
		t.Fatal("it was accepted")
	}
	for _, text := range mentions {
		if !strings.Contains(err.Error(), text) {
			t.Errorf("the error lacks %q: %v", text, err)
		}
	}
}

func expectProvisionRefused(t *testing.T, opts ProvisionOptions, paths []string, mentions ...string) {
	t.Helper()
	defer watch(t, paths...)()
	_, err := Provision(paths, opts)
	expectRefusal(t, err, append(mentions, "nothing was written")...)
}

func TestMembersAreKnownByUUIDNotByPathOrOrder(t *testing.T) {
	a, b := blank(t), blank(t)
	uuid := serve(t, plain, a, b)
	if serve(t, plain, b, a) != uuid {
		t.Error("another order gives another pool")
	}
	must(t, unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE))
	if serve(t, plain, a, b) != uuid {
		t.Error("swapped names give another pool")
	}

	stranger := blank(t)
	serve(t, plain, stranger)
	expectProvisionRefused(t, adopt, []string{a, stranger}, stranger)
	expectProvisionRefused(t, adopt, []string{a}, a)
	expectProvisionRefused(t, adopt, []string{a, b, a}, a, "twice")
}

func TestBlankDeviceBesideAPoolIsNeverFormatted(t *testing.T) {
	a, b, spare := blank(t), blank(t), blank(t)
	serve(t, plain, a, b)
	expectProvisionRefused(t, adopt, []string{spare, a}, spare, "missing member")
	expectProvisionRefused(t, adopt, []string{a, spare, b}, spare, "cannot join")
	unfinished := scribbled(t, devices.UnfinishedOffset, devices.UnfinishedMarker)
	expectProvisionRefused(t, adopt, []string{a, unfinished}, unfinished, "interrupted", "--force")
}

func TestInterruptedFormatIsRepeated(t *testing.T) {
	paths := []string{scribbled(t, devices.UnfinishedOffset, devices.UnfinishedMarker), blank(t)}
	if first := serve(t, plain, paths...); serve(t, plain, paths...) != first {
		t.Error("the pool was formatted again")
	}
}

func TestOtherContentsAreRefusedUntouched(t *testing.T) {
	for holds, path := range map[string]string{
		"ext":             made(t, "mkfs.ext4", "-q"),
		"partition table": scribbled(t, 512, "EFI PART"),
		"unknown data":    scribbled(t, 100<<20, "somebody's"),
	} {
		// The blank device comes first, and must stay blank.
		paths := []string{blank(t), path}
		expectProvisionRefused(t, adopt, paths, path, holds, "--force")

		untouched := watch(t, paths...)
		expectRefusal(t, Format(paths, fscore.FormatOptions{}, false), path, holds, "--force")
		_, err := Open(paths, fscore.Options{})
		expectRefusal(t, err, path, holds)
		untouched()

		must(t, Format(paths, fscore.FormatOptions{}, true))
		serve(t, plain, paths...)
	}
}

func TestDeviceThatCannotBeReadIsNotBlank(t *testing.T) {
	paths := []string{blank(t), blank(t)}
	defer watch(t, paths...)()
	m, err := hold(paths, false)
	must(t, err)
	defer m.close()
	var faults faultdev.Injector
	m[1] = faults.Wrap(m[1])
	faults.Fail(faultdev.Read, syscall.EIO)

	_, err = m.provision(adopt)
	expectRefusal(t, err, paths[1], "input/output error")
	expectRefusal(t, m.requireBlank(), paths[1], "input/output error")
}

func TestPoolHasOneWriter(t *testing.T) {
	paths := []string{blank(t)}
	pool, err := Provision(paths, plain)
	must(t, err)
	_, second := Provision(paths, plain)
	for _, err := range []error{second, Format(paths, fscore.FormatOptions{}, true)} {
		if !errors.Is(err, devices.ErrInUse) {
			t.Errorf("got %v, want a device in use", err)
		}
	}
	uuid := pool.Status().UUID
	must(t, pool.Close())
	if serve(t, plain, paths...) != uuid {
		t.Error("the pool was replaced")
	}
}

func TestOtherBtrfsNeedsAdopting(t *testing.T) {
	path := btrfsWith(t, "photos", map[string]string{"catalog/index": "mine", "volumes/one": "mine"})
	expectProvisionRefused(t, plain, []string{path}, path, `"photos"`, "--adopt")
	if serve(t, adopt, path) != serve(t, plain, path) {
		t.Error("the pool was replaced")
	}
	top, _ := pooltest.KernelMount(t, path)
	for _, name := range []string{"catalog/index", "volumes/one"} {
		if data, err := os.ReadFile(filepath.Join(top, name)); err != nil || string(data) != "mine" {
			t.Errorf("%s holds %q (%v)", name, data, err)
		}
	}
}

func TestBtrfsThatCannotTakeOurCatalogIsRefusedUntouched(t *testing.T) {
	newer := btrfsWith(t, Label, map[string]string{"catalog/cowpool.json": `{"version":2}`})
	expectProvisionRefused(t, adopt, []string{newer}, newer, "newer cowpool")
	crowded := btrfsWith(t, "", map[string]string{"snapshots": "a file"})
	expectProvisionRefused(t, adopt, []string{crowded}, crowded, "/snapshots", "rename")
}

func TestOpenNeverFormats(t *testing.T) {
	path := blank(t)
	defer watch(t, path)()
	_, err := Open([]string{path}, fscore.Options{})
	expectRefusal(t, err, path, "cowpool mkfs")
}

func TestWhatAKilledWriterLeftIsFlushedBeforeUse(t *testing.T) {
	paths := []string{blank(t)}
	serve(t, plain, paths...)
	m, err := hold(paths, false)
	must(t, err)
	defer m.close()
	var faults faultdev.Injector
	m[0] = faults.Wrap(m[0])
	faults.Fail(faultdev.Flush, syscall.EIO)
	if _, err := m.provision(plain); !errors.Is(err, syscall.EIO) {
		t.Errorf("got %v, want the flush's error", err)
	}
}
