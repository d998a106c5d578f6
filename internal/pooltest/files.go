package pooltest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// Rand returns a generator seeded by Seed.
func Rand(t testing.TB) *rand.Rand {
	t.Helper()
	return rand.New(rand.NewPCG(Seed(t), 0))
}

// Bytes returns n random bytes.
func Bytes(rng *rand.Rand, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte(fmt.Appendf(nil, "%032d", rng.Uint64()))).Read(data) // it never fails
	return data
}

// Apply makes a change that must succeed.
func Apply(t testing.TB, s *fscore.Subvolume, op fscore.Op) fscore.Result {
	t.Helper()
	result, err := s.Apply(op)
	if err != nil {
		t.Fatalf("%T in subvolume %d: %v", op, s.ID(), err)
	}
	return result
}

// Mkdir makes a directory.
func Mkdir(t testing.TB, s *fscore.Subvolume, dir fscore.Ino, name string) fscore.Ino {
	t.Helper()
	return Apply(t, s, fscore.Create{Dir: dir, Name: name, Mode: unix.S_IFDIR | 0o755}).Attr.Ino
}

// CreateFile makes a file that holds data.
func CreateFile(t testing.TB, s *fscore.Subvolume, dir fscore.Ino, name string, data []byte) fscore.Ino {
	t.Helper()
	ino := Apply(t, s, fscore.Create{Dir: dir, Name: name, Mode: unix.S_IFREG | 0o644}).Attr.Ino
	WriteAt(t, s, ino, 0, data)
	return ino
}

// WriteAt writes data of any length.
func WriteAt(t testing.TB, s *fscore.Subvolume, ino fscore.Ino, offset uint64, data []byte) {
	t.Helper()
	for part := range slices.Chunk(data, fscore.MaxWrite) {
		Apply(t, s, fscore.Write{Ino: ino, Offset: offset, Data: part})
		offset += uint64(len(part))
	}
}

// Find returns the inode at a path below the top directory.
func Find(t testing.TB, s *fscore.Subvolume, path string) fscore.Ino {
	t.Helper()
	ino := fscore.RootIno
	for name := range strings.SplitSeq(path, "/") {
		entry, err := s.Lookup(ino, name)
		if err != nil {
			t.Fatalf("find %q in subvolume %d: %v", path, s.ID(), err)
		}
		ino = entry.Ino
	}
	return ino
}

// AddLeaves makes a directory of n files that grow a tree of 4096-byte nodes by
// about a leaf each. One in sixteen has a data extent. File i is called i.
func AddLeaves(t testing.TB, s *fscore.Subvolume, rng *rand.Rand, name string, n int) {
	t.Helper()
	dir := Mkdir(t, s, fscore.RootIno, name)
	for i := range n {
		size := 2000
		if i%16 == 0 {
			size = 5000
		}
		CreateFile(t, s, dir, fmt.Sprint(i), Bytes(rng, size))
	}
}

// AddVariety makes a directory with one of everything that a subvolume can hold.
func AddVariety(t testing.TB, s *fscore.Subvolume, rng *rand.Rand, name string) {
	t.Helper()
	dir := Mkdir(t, s, fscore.RootIno, name)
	for _, size := range []int{0, 1, 2048, 2049, 4095, 4096, 4097, 300_000} {
		CreateFile(t, s, dir, fmt.Sprint("size-", size), Bytes(rng, size))
	}
	sub := Mkdir(t, s, dir, "sub")
	CreateFile(t, s, sub, strings.Repeat("n", fscore.MaxNameLen), nil)
	CreateFile(t, s, sub, "odd \n\xff\\name", nil)

	sparse := CreateFile(t, s, dir, "sparse", Bytes(rng, 100))
	WriteAt(t, s, sparse, 200_000, Bytes(rng, 10_000))
	Apply(t, s, fscore.SetAttr{Ino: sparse, Size: new(uint64(500_000))})
	cut := CreateFile(t, s, dir, "cut", Bytes(rng, 20_000))
	Apply(t, s, fscore.SetAttr{Ino: cut, Size: new(uint64(9000))})

	linked := CreateFile(t, s, dir, "linked", Bytes(rng, 6000))
	Apply(t, s, fscore.Link{Ino: linked, Dir: dir, Name: "second"})
	Apply(t, s, fscore.Link{Ino: linked, Dir: sub, Name: "third"})
	Apply(t, s, fscore.Rename{Dir: dir, Name: "second", NewDir: sub, NewName: "moved"})
	Apply(t, s, fscore.SetXattr{Ino: linked, Name: "user.bytes", Value: Bytes(rng, 700)})
	Apply(t, s, fscore.SetXattr{Ino: sub, Name: "trusted.empty"})
	Apply(t, s, fscore.SetAttr{
		Ino: linked, Mode: new(uint32(0o4751)), UID: new(uint32(1000)), GID: new(uint32(4_000_000_000)),
		Mtime: new(time.Unix(-86400, 123456789)),
	})

	for _, op := range []fscore.Create{
		{Name: "symlink", Mode: unix.S_IFLNK | 0o777, Target: "sub/third"},
		{Name: "long-symlink", Mode: unix.S_IFLNK | 0o777, Target: strings.Repeat("x/", 1500)},
		{Name: "fifo", Mode: unix.S_IFIFO | 0o600},
		{Name: "socket", Mode: unix.S_IFSOCK | 0o700},
		{Name: "char", Mode: unix.S_IFCHR, Rdev: unix.Mkdev(4000, 1_000_000)},
		{Name: "block", Mode: unix.S_IFBLK, Rdev: unix.Mkdev(240, 257)},
	} {
		op.Dir = dir
		Apply(t, s, op)
	}
}
