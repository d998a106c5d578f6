package fusefs

import (
	"errors"
	"math"
	"os"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// nestedRig has volume/inner/file, volume/sibling and volume/frozen, a read-only snapshot of inner.
func nestedRig(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, pooltest.Config{})
	volume := r.subvolume("volume")
	inner := newSubvolume(t, volume, "inner")
	newSubvolume(t, volume, "sibling")
	_, err := inner.Apply(fscore.PutFile{Dir: fscore.RootIno, Name: "file", Data: []byte("kept")})
	must(t, err)
	_, err = volume.CreateSubvolume(fscore.SubvolumeSpec{Dir: fscore.RootIno, Name: "frozen", Source: inner, ReadOnly: true})
	must(t, err)
	return r
}

func TestNested(t *testing.T) {
	r := nestedRig(t)
	r.args.Subvolume, r.args.Nested = "", true
	r.start()
	write(t, r.path("file"), []byte("top"))
	write(t, r.path("volume/file"), []byte("volume"))
	wantContents(t, r.path("volume/inner/file"), []byte("kept"))
	refusesChanges(t, r.path("volume/frozen"))

	names := map[uint64]string{}
	for _, name := range []string{".", "file", "volume", "volume/file", "volume/inner", "volume/inner/file", "volume/frozen", "volume/frozen/file"} {
		ino := lstat(t, r.path(name)).Ino
		if other, taken := names[ino]; taken {
			t.Errorf("%s and %s share inode number %d", name, other, ino)
		}
		names[ino] = name
	}
	wantListingToMatchStat(t, r.path("volume"))
	wantListingToMatchStat(t, r.path("volume/inner"))

	wantError(t, "link", os.Link(r.path("file"), r.path("volume/link")), unix.EXDEV)
	wantError(t, "rename", os.Rename(r.path("volume/file"), r.path("moved")), unix.EXDEV)
	wantError(t, "renaming a subvolume", os.Rename(r.path("volume"), r.path("moved")), unix.EPERM)
	wantError(t, "removing a subvolume", unix.Rmdir(r.path("volume/sibling")), unix.EPERM)
	pooltest.Run(t, "mv", r.path("volume/file"), r.path("volume/inner/moved"))

	// The mount ends with an orphan in a nested subvolume, and with changes unsynced.
	write(t, r.path("volume/sibling/orphan"), pattern(1, mib))
	orphan := open(t, r.path("volume/sibling/orphan"), os.O_RDONLY)
	must(t, os.Remove(orphan.Name()))
	want := pooltest.ReadDirTree(t, r.dir)
	r.do("close")
	r.kill()
	r.pool.Reopen()
	pooltest.SameTree(t, pooltest.ReadTree(t, r.pool.Top()), want)
	entry, err := r.subvolume("volume").Lookup(fscore.RootIno, "sibling")
	must(t, err)
	sibling, err := r.pool.Subvolume(entry.Subvolume)
	must(t, err)
	usage, err := sibling.Usage()
	must(t, err)
	wantEqual(t, "inodes left", usage.Inodes, 1)
}

func TestNestedSubvolumesAreOutOfReach(t *testing.T) {
	r := nestedRig(t)
	r.start()
	r.snapshot("snapshot")
	// A snapshot has placeholders of its own, even for a mount that would follow them.
	for _, args := range []MountArgs{r.args, {Dir: r.dir, Subvolume: "snapshot", Nested: true}} {
		r.args = args
		r.remount()
		for _, name := range []string{"inner", "frozen", "inner"} {
			wantEqual(t, "entries of "+name, len(listFrom(t, r.path(name), 0)), 2)
			wantError(t, "a file in "+name, unix.Access(r.path(name, "file"), unix.F_OK), unix.ENOENT)
			err := os.WriteFile(r.path(name, "new"), nil, 0o600)
			if !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.EROFS) {
				t.Errorf("creating a file in %s: got error %v", name, err)
			}
		}
		wantEqual(t, "paths", len(pooltest.ReadDirTree(t, r.dir)), 4)
		pooltest.Run(t, "ls", "-lR", r.dir)
	}
	wantEqual(t, "the log", r.logged(), "")
}

func TestNodeIDLimits(t *testing.T) {
	top := pooltest.New(t, pooltest.Config{}).Top()
	nested, alone := &subvolumes{root: top, nested: true}, &subvolumes{root: top}

	id, err := nested.compose(nestedSubvolumeLimit-1, nestedInoLimit-1)
	must(t, err)
	wantEqual(t, "the largest id", id, math.MaxUint64-1)
	_, err = nested.compose(nestedSubvolumeLimit, fscore.RootIno)
	wantError(t, "a large subvolume id", err, errNodeTooLarge)
	_, err = nested.compose(top.ID(), nestedInoLimit)
	wantError(t, "a large inode number", err, errNodeTooLarge)

	large := node{top, 1 << 60}
	id, err = alone.id(large)
	must(t, err)
	got, err := alone.resolve(uint64(id))
	must(t, err)
	wantEqual(t, "a large inode number in a mount of one subvolume", got, large)

	log, logged := captureLog()
	fs := &filesystem{subvolumes: nested, failures: &failureLog{log: log}}
	status := fs.on("lookup", fuse.FUSE_ROOT_ID, func(node) error { return fs.introduce(large, fscore.Attr{}, nil) })
	wantEqual(t, "the refusal", status, fuse.Status(unix.EOVERFLOW))
	wantWords(t, logged.String(), "does not fit a mount with nested subvolumes")
}
