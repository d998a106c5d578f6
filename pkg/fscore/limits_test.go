package fscore_test

import (
	"bytes"
	"math"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

func TestBadNamesAreRefusedEverywhere(t *testing.T) {
	t.Parallel()
	_, v := newVolume(t, smallNodes())
	file := pooltest.CreateFile(t, v, root, "file", nil)
	before := pooltest.ReadTree(t, v)
	for name, want := range map[string][]syscall.Errno{
		"":                                       {syscall.EINVAL, syscall.ENOENT},
		".":                                      {syscall.EINVAL, syscall.EEXIST},
		"..":                                     {syscall.EINVAL, syscall.EEXIST},
		"a/b":                                    {syscall.EINVAL},
		"a\x00b":                                 {syscall.EINVAL},
		strings.Repeat("n", fscore.MaxNameLen+1): {syscall.ENAMETOOLONG},
	} {
		wantRefusal(t, v, fscore.Create{Dir: root, Name: name, Mode: regular}, want...)
		wantRefusal(t, v, fscore.Link{Ino: file, Dir: root, Name: name}, want...)
		wantRefusal(t, v, fscore.Rename{Dir: root, Name: "file", NewDir: root, NewName: name}, want...)
		wantRefusal(t, v, fscore.PutFile{Dir: root, Name: name}, want...)
		wantErrno(t, errorOf(v.CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: name})), want...)
	}
	pooltest.SameTree(t, pooltest.ReadTree(t, v), before)
}

func TestBadInputChangesNothing(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	file := pooltest.CreateFile(t, v, root, "file", []byte("text"))
	before := pooltest.ReadTree(t, v)

	wantRefusal(t, v, nil, syscall.EINVAL)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: 0o644}, syscall.EINVAL)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: syscall.S_IFMT}, syscall.EINVAL)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: syscall.S_IFCHR, Rdev: unix.Mkdev(1, 1<<20)}, syscall.EINVAL, syscall.EOVERFLOW)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: symlink}, syscall.EINVAL, syscall.ENOENT)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: symlink, Target: "a\x00b"}, syscall.EINVAL)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: symlink, Target: strings.Repeat("t", 4096-146)}, syscall.ENAMETOOLONG)
	wantRefusal(t, v, fscore.Create{Dir: fscore.PlaceholderIno, Name: "x", Mode: regular}, syscall.EPERM, syscall.EROFS)
	wantRefusal(t, v, fscore.Write{Ino: file, Data: make([]byte, fscore.MaxWrite+1)}, syscall.EINVAL)
	wantRefusal(t, v, fscore.Write{Ino: file, Offset: math.MaxInt64, Data: []byte("x")}, syscall.EFBIG)
	wantRefusal(t, v, fscore.Write{Ino: file, Offset: math.MaxUint64, Data: []byte("xx")}, syscall.EFBIG)
	wantRefusal(t, v, fscore.SetAttr{Ino: file, Size: new(uint64(1 << 63)), UID: new(uint32(7))}, syscall.EFBIG)
	wantRefusal(t, v, fscore.PutFile{Dir: root, Name: "file", Data: make([]byte, fscore.MaxPutFile+1)}, syscall.EINVAL, syscall.EFBIG)
	wantRefusal(t, v, fscore.SetXattr{Ino: file}, syscall.EINVAL, syscall.ERANGE)
	wantRefusal(t, v, fscore.SetXattr{Ino: file, Name: "user.a\x00b"}, syscall.EINVAL)
	wantRefusal(t, v, fscore.SetXattr{Ino: file, Name: "user." + strings.Repeat("n", 251)}, syscall.ERANGE)
	wantRefusal(t, v, fscore.SetXattr{Ino: file, Name: "user.x", Value: make([]byte, 4096-156-len("user.x")+1)}, syscall.ENOSPC)
	for _, ino := range []fscore.Ino{0, 1, 1 << 40, math.MaxUint64 - 4, math.MaxUint64} {
		wantErrno(t, errorOf(v.Stat(ino)), syscall.ESTALE)
		wantRefusal(t, v, fscore.Write{Ino: ino, Data: []byte("x")}, syscall.ESTALE)
	}
	for _, id := range []uint64{0, 1, 2, 7, 1 << 40, math.MaxUint64 - 8} { // some are the pool's own trees
		wantErrno(t, errorOf(p.Subvolume(id)), syscall.ENOENT)
	}
	wantErrno(t, errorOf(v.Read(root, 0, make([]byte, 1))), syscall.EISDIR)
	wantErrno(t, errorOf(v.Readlink(file)), syscall.EINVAL)
	wantErrno(t, errorOf(v.ReadDir(file, 0, 1)), syscall.ENOTDIR)
	if n, err := v.Read(file, math.MaxUint64, make([]byte, 2)); n != 0 || err != nil {
		t.Errorf("reading far past the end: %d, %v", n, err)
	}
	if entries, err := v.ReadDir(root, math.MaxUint64, 1); len(entries) != 0 || err != nil {
		t.Errorf("listing far past the end: %v, %v", entries, err)
	}
	pooltest.Apply(t, v, fscore.Write{Ino: file, Offset: mib}) // no bytes: not even the size changes

	must(t, p.Err())
	pooltest.SameTree(t, pooltest.ReadTree(t, v), before)
	wantUsageRight(t, v)
}

func TestLargestValuesAtEveryNodeSize(t *testing.T) {
	t.Parallel()
	for _, nodeSize := range []int{4096, 16384, 65536} {
		t.Run(strconv.Itoa(nodeSize), func(t *testing.T) {
			p, v := newVolume(t, pooltest.Config{Format: fscore.FormatOptions{NodeSize: nodeSize}})
			rng := pooltest.Rand(t)
			pooltest.AddVariety(t, v, rng, "variety")
			pooltest.Apply(t, v, fscore.SetXattr{Ino: root, Name: "user.x", Value: pooltest.Bytes(rng, nodeSize-156-len("user.x"))})
			pooltest.Apply(t, v, fscore.Create{Dir: root, Name: "link", Mode: symlink, Target: strings.Repeat("t", min(4095, nodeSize-147))})
			pooltest.Apply(t, v, fscore.PutFile{Dir: root, Name: "put", Data: pooltest.Bytes(rng, fscore.MaxPutFile)})
			want := pooltest.ReadTree(t, v)
			p.CheckAndReopen()
			pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume("v")), want)
		})
	}
}

func TestHugeSparseFile(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	const offset = 1<<62 - 2
	ino := pooltest.CreateFile(t, v, root, "huge", nil)
	pooltest.WriteAt(t, v, ino, offset, []byte("edge"))
	p.CheckAndReopen()
	v = p.Volume("v")
	got := make([]byte, 10)
	if n, err := v.Read(ino, offset-2, got); err != nil || !bytes.Equal(got[:n], []byte("\x00\x00edge")) {
		t.Fatalf("read %q, %v", got[:n], err)
	}
	if attr := pooltest.Apply(t, v, fscore.SetAttr{Ino: ino, Size: new(uint64(1))}).Attr; attr.Allocated != 0 {
		t.Errorf("a file that is one hole has %d bytes allocated", attr.Allocated)
	}
}

func TestLinkCountStopsWhereLinuxDoes(t *testing.T) {
	t.Parallel()
	const maxLinks = 65535
	p, v := newVolume(t, pooltest.Config{})
	ino := pooltest.CreateFile(t, v, root, "0", nil)
	for i := 1; i < maxLinks; i++ {
		pooltest.Apply(t, v, fscore.Link{Ino: ino, Dir: root, Name: strconv.Itoa(i)})
	}
	wantRefusal(t, v, fscore.Link{Ino: ino, Dir: root, Name: "one more"}, syscall.EMLINK)
	p.DeleteVolume("v")
	wantEmpty(t, p)
}

func TestWriteCopiesItsData(t *testing.T) {
	t.Parallel()
	_, v := newVolume(t, smallNodes())
	for _, size := range []int{100, block, mib} {
		data := bytes.Repeat([]byte{1}, size)
		pooltest.CreateFile(t, v, root, strconv.Itoa(size), data)
		clear(data)
		wantFile(t, v, strconv.Itoa(size), bytes.Repeat([]byte{1}, size))
	}
}
