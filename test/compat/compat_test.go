// Package compat_test passes pools back and forth between the engine and the kernel's btrfs.
package compat_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

const (
	root = fscore.RootIno
	mib  = 1 << 20
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// visit closes the pool, checks that the kernel reads it as the engine did, lets
// the kernel work on it, and checks that the engine reads the result as the kernel did.
func visit(t *testing.T, p *pooltest.Pool, work func(dir string)) {
	t.Helper()
	ours := pooltest.ReadTree(t, p.Top())
	must(t, p.Close())
	theirs := withKernel(t, p.Paths, func(dir string) {
		pooltest.SameTree(t, pooltest.ReadDirTree(t, dir), ours)
		work(dir)
	})
	p.Reopen()
	pooltest.SameTree(t, pooltest.ReadTree(t, p.Top()), theirs)
}

// withKernel mounts a pool for some work, and returns the tree that the work left.
func withKernel(t *testing.T, paths []string, work func(dir string)) pooltest.Tree {
	t.Helper()
	pooltest.Check(t, paths...) // the kernel must never see a damaged pool
	dir, unmount := pooltest.KernelMount(t, paths...)
	work(dir)
	// A kernel that dislikes what it finds turns read-only, which the scrub and the sync report.
	if out := pooltest.Run(t, "btrfs", "scrub", "start", "-B", dir); !strings.Contains(out, "no errors found") {
		t.Fatalf("scrub:\n%s", out)
	}
	pooltest.Run(t, "btrfs", "filesystem", "sync", dir)
	pooltest.Run(t, "btrfs", "device", "stats", "--check", dir)
	tree := pooltest.ReadDirTree(t, dir)
	unmount()
	pooltest.Check(t, paths...)
	return tree
}

// finishDeletions waits until the kernel's cleaner has nothing left.
func finishDeletions(t *testing.T, dir string) {
	t.Helper()
	pooltest.Run(t, "btrfs", "filesystem", "sync", dir) // wakes it
	pooltest.Run(t, "timeout", "120", "btrfs", "subvolume", "sync", dir)
}

// writeAsKernel makes a directory with the shapes that the kernel's btrfs gives to files.
func writeAsKernel(t *testing.T, rng *rand.Rand, dir string) {
	t.Helper()
	must(t, os.Mkdir(dir, 0o755))
	at := func(name string) string { return filepath.Join(dir, name) }
	for i := range 200 {
		must(t, os.WriteFile(at(fmt.Sprint(i)), pooltest.Bytes(rng, i*40), 0o644))
	}
	must(t, errors.Join(
		os.Link(at("1"), at("link")), os.Symlink("1", at("symlink")), os.Chown(at("2"), 12, 34),
		unix.Setxattr(at("3"), "user.kernel", []byte("value"), 0),
		unix.Mknod(at("char"), unix.S_IFCHR, int(unix.Mkdev(4000, 1_000_000)))))

	f, err := os.Create(at("extents"))
	must(t, err)
	defer f.Close()
	_, err = f.Write(pooltest.Bytes(rng, mib))
	must(t, errors.Join(err, f.Sync()))
	_, err = f.WriteAt(pooltest.Bytes(rng, 5000), 100_000)
	must(t, errors.Join(err, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, mib/2, 65536)))
	pooltest.Run(t, "cp", "--reflink=always", at("extents"), at("reflink"))
	must(t, unix.Fallocate(int(f.Fd()), 0, mib, mib))
	must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_KEEP_SIZE, 2*mib, mib))
}

// changeKernelsFiles has the engine change what writeAsKernel made.
func changeKernelsFiles(t *testing.T, rng *rand.Rand, s *fscore.Subvolume, dir string) {
	t.Helper()
	for _, c := range []struct {
		name   string
		offset int
	}{{"5", 100}, {"6", 9000}, {"reflink", 300_000}, {"extents", mib/2 - 100}, {"extents", mib + 5000}, {"extents", 2*mib + 5000}} {
		ino := pooltest.Find(t, s, dir+"/"+c.name)
		data, want := pooltest.Bytes(rng, 6000), pooltest.ReadFile(t, s, ino)
		want = append(want, make([]byte, max(0, c.offset+len(data)-len(want)))...)
		copy(want[c.offset:], data)
		pooltest.WriteAt(t, s, ino, uint64(c.offset), data)
		if string(pooltest.ReadFile(t, s, ino)) != string(want) {
			t.Fatalf("%s is wrong after a write at %d", c.name, c.offset)
		}
	}
	for _, name := range []string{"1", "symlink", "150"} {
		pooltest.Apply(t, s, fscore.Remove{Dir: pooltest.Find(t, s, dir), Name: name, Evict: true})
	}
}

func wantUsageRight(t *testing.T, s *fscore.Subvolume) {
	t.Helper()
	got, err := s.Usage()
	if want := pooltest.Charge(t, s); err != nil || got != want {
		t.Fatalf("Usage = %+v, %v; but the files add up to %+v", got, err, want)
	}
}

func wantNoDataLeft(t *testing.T, p *pooltest.Pool, volumes ...string) {
	t.Helper()
	for _, name := range volumes {
		p.DeleteVolume(name)
	}
	must(t, p.Reclaim(t.Context()))
	if used := p.Space().DataUsed; used != 0 {
		t.Fatalf("%d bytes of data outlive their subvolumes", used)
	}
}

func TestKernelAndEngineTakeTurns(t *testing.T) {
	for name, config := range map[string]pooltest.Config{
		"default":     {},
		"small nodes": {Format: fscore.FormatOptions{NodeSize: 4096, Data: fscore.DUP}},
		"two devices": {Devices: 2, Format: fscore.FormatOptions{NodeSize: 65536, Metadata: fscore.Single}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, rng := pooltest.New(t, config), pooltest.Rand(t)
			v := p.CreateVolume("v", nil)
			pooltest.AddVariety(t, v, rng, "variety")
			pooltest.AddLeaves(t, v, rng, "files", 400)
			clone := p.CreateVolume("clone", p.Snapshot("snapshot", v))
			for _, s := range []*fscore.Subvolume{v, clone} {
				pooltest.WriteAt(t, s, pooltest.Find(t, s, "variety/size-300000"), 70_000, pooltest.Bytes(rng, 9000))
			}

			visit(t, p, func(dir string) {
				if err := os.Mkdir(dir+"/snapshot/x", 0o755); !errors.Is(err, unix.EROFS) {
					t.Errorf("writing to a read-only snapshot: %v", err)
				}
				writeAsKernel(t, rng, dir+"/v/kernel")
				must(t, os.RemoveAll(dir+"/clone/files"))
				pooltest.Run(t, "btrfs", "subvolume", "snapshot", dir+"/v", dir+"/kernel-clone")
				must(t, os.RemoveAll(dir+"/kernel-clone/variety"))
				pooltest.Run(t, "btrfs", "subvolume", "delete", dir+"/snapshot")
				finishDeletions(t, dir)
			})
			for _, name := range []string{"v", "clone", "kernel-clone"} {
				wantUsageRight(t, p.Volume(name))
			}
			for _, name := range []string{"v", "kernel-clone"} {
				changeKernelsFiles(t, rng, p.Volume(name), "kernel")
				pooltest.AddVariety(t, p.Volume(name), rng, "again")
				wantUsageRight(t, p.Volume(name))
			}
			visit(t, p, func(string) {})
			wantNoDataLeft(t, p, "v", "clone", "kernel-clone")
		})
	}
}

func TestKernelFinishesOurWork(t *testing.T) {
	t.Parallel()
	p, rng := pooltest.New(t, pooltest.Config{Format: fscore.FormatOptions{NodeSize: 4096}}), pooltest.Rand(t)
	v := p.CreateVolume("v", nil)
	pooltest.AddLeaves(t, v, rng, "shared", 300)
	clone := p.CreateVolume("clone", v)
	orphan := pooltest.CreateFile(t, clone, root, "orphan", pooltest.Bytes(rng, mib))
	pooltest.Apply(t, clone, fscore.Remove{Dir: root, Name: "orphan"})
	want := pooltest.ReadTree(t, p.Top()).Under("clone")
	pooltest.AddLeaves(t, v, rng, "own", 3000)
	p.DeleteHalfway("v")

	got := withKernel(t, p.Paths, func(dir string) { finishDeletions(t, dir) })
	pooltest.SameTree(t, got.Under("clone"), want)
	if p.HalfDeleted() {
		t.Fatal("the kernel has not finished the deletion")
	}
	p.Reopen()
	if _, err := p.Volume("clone").Stat(orphan); !errors.Is(err, unix.ESTALE) {
		t.Errorf("the orphan that the kernel should have freed: %v", err)
	}
	wantUsageRight(t, p.Volume("clone"))
	wantNoDataLeft(t, p, "clone")
}

func TestPoolFromMkfs(t *testing.T) {
	t.Parallel()
	image, rng := pooltest.Image(t, 1<<30), pooltest.Rand(t)
	pooltest.Run(t, "mkfs.btrfs", image)
	p := pooltest.Open(t, pooltest.Config{}, image)
	pooltest.AddVariety(t, p.CreateVolume("v", nil), rng, "variety")
	// More than the first chunks hold.
	pooltest.CreateFile(t, p.Volume("v"), root, "large", pooltest.Bytes(rng, 20*mib))

	visit(t, p, func(dir string) {
		pooltest.Run(t, "btrfs", "subvolume", "create", dir+"/kernel")
		writeAsKernel(t, rng, dir+"/kernel/files")
		pooltest.Run(t, "btrfs", "subvolume", "snapshot", "-r", dir+"/kernel", dir+"/snapshot")
		// Relocation leaves back references of kinds that nothing else does.
		pooltest.Run(t, "btrfs", "balance", "start", "--full-balance", dir)
	})
	changeKernelsFiles(t, rng, p.Volume("kernel"), "files")
	wantUsageRight(t, p.Volume("kernel"))
	wantUsageRight(t, p.Volume("snapshot"))
	visit(t, p, func(string) {})
	wantNoDataLeft(t, p, "kernel", "v", "snapshot")
}
