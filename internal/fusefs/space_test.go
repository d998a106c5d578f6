package fusefs

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

func TestUnlinkedWhileOpen(t *testing.T) {
	r := mounted(t)
	empty, data := r.state(), pattern(1, 8*mib)
	must(t, os.Mkdir(r.path("dir"), 0o755))
	write(t, r.path("dir", "file"), data[:4*mib])
	must(t, os.Link(r.path("dir", "file"), r.path("link")))
	// Each of these tells the kernel of the file once more.
	r.remount()
	wantListingToMatchStat(t, r.path("dir"))
	file, dir := open(t, r.path("link"), os.O_RDWR|unix.O_DIRECT), open(t, r.path("dir"), os.O_RDONLY)
	must(t, errors.Join(os.Remove(r.path("link")), os.RemoveAll(r.path("dir"))))

	_, err := file.WriteAt(data[4*mib:], 4*mib)
	must(t, errors.Join(err, file.Sync(), file.Chmod(0o600)))
	wantContents(t, fmt.Sprint("/proc/self/fd/", file.Fd()), data)
	for _, f := range []*os.File{file, dir} {
		var stat unix.Statx_t
		must(t, unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_NLINK, &stat))
		wantEqual(t, "links", stat.Nlink, 0)
	}
	wantEqual(t, "inodes while open", r.state().Usage.Inodes, 3)

	// A mapping holds a file just as a descriptor does.
	mapping, err := unix.Mmap(int(file.Fd()), 0, len(data), unix.PROT_READ, unix.MAP_PRIVATE)
	must(t, errors.Join(err, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close(), dir.Close()))
	eventually(t, "the directory is freed", func() bool { return r.state().Usage.Inodes == 2 })
	wantEqual(t, "the mapping is right", string(mapping) == string(data), true)
	must(t, unix.Munmap(mapping))

	eventually(t, "the claim is free", func() bool { return r.state().Usage == empty.Usage })
	must(t, open(t, r.dir, os.O_RDONLY).Sync())
	eventually(t, "the pool is free", func() bool { return r.state().Space.DataUsed == empty.Space.DataUsed })
}

func TestOrphansGoWithTheirMount(t *testing.T) {
	r := mounted(t)
	empty := r.state().Usage
	orphan := func() {
		write(t, r.path("file"), pattern(1, mib))
		file := open(t, r.path("file"), os.O_RDONLY)
		must(t, errors.Join(os.Remove(r.path("file")), file.Sync()))
		wantEqual(t, "inodes with an orphan", r.state().Usage.Inodes, 2)
	}

	orphan()
	r.kill()
	r.start()
	wantEqual(t, "usage after a crash", r.state().Usage, empty)

	orphan()
	r.do("close")
	wantEqual(t, "usage after Close", r.state().Usage, empty)
}

func TestClaim(t *testing.T) {
	r := mounted(t)
	const claim = 8 * mib
	r.setLimit(claim)
	df := statfsOf(t, r.dir)
	wantEqual(t, "size", df.Blocks*uint64(df.Frsize), claim)
	wantEqual(t, "available blocks", df.Bavail, claim/blockSize-1)
	wantEqual(t, "inodes in use", df.Files-df.Ffree, 1)

	data := pattern(1, claim)
	file := open(t, r.path("file"), os.O_RDWR|os.O_CREATE)
	size, err := file.Write(data)
	wantError(t, "a write that crosses the claim", err, unix.ENOSPC)
	_, err = file.Write(data[size:][:blockSize])
	wantError(t, "a write at the claim", err, unix.ENOSPC)
	wantEqual(t, "bytes that fit", size, claim-blockSize)
	wantEqual(t, "available blocks when full", statfsOf(t, r.dir).Bavail, 0)
	wantContents(t, r.path("file"), data[:size])
	names := 0
	for ; os.Mkdir(r.path(fmt.Sprint(names)), 0o700) == nil && names < 100; names++ {
		wantEqual(t, "inodes in use", statfsOf(t, r.dir).Files-statfsOf(t, r.dir).Ffree, uint64(3+names))
	}
	wantError(t, "mkdir at the claim", os.Mkdir(r.path("more"), 0o700), unix.ENOSPC)
	wantEqual(t, "free inodes when full", statfsOf(t, r.dir).Ffree, 0)

	r.snapshot("snapshot")
	data = pattern(2, size)
	_, err = file.WriteAt(data, 0)
	must(t, errors.Join(err, file.Sync()))

	// A store into a hole cannot fail until it is written back.
	must(t, file.Truncate(claim+blockSize))
	mapping, err := unix.Mmap(int(file.Fd()), claim, blockSize, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	mapping[0] = 1
	wantError(t, "msync at the claim", unix.Msync(mapping, unix.MS_SYNC), unix.ENOSPC)
	must(t, errors.Join(unix.Munmap(mapping), file.Truncate(int64(size)), file.Close()))

	r.setLimit(2 * claim)
	wantEqual(t, "size after expanding", statfsOf(t, r.dir).Blocks, 2*claim/blockSize)
	write(t, r.path("more"), pattern(3, mib))
	r.remount()
	wantContents(t, r.path("file"), data)
}

// FORGET comes after unlink has returned, and here it is slow too.
func TestSpaceIsFreeRightAfterDeleting(t *testing.T) {
	r := mounted(t)
	r.setLimit(3 * mib)
	free := statfsOf(t, r.dir).Bfree
	r.play(Tricks{Request: "forget", Delay: 30 * time.Millisecond})
	for range 5 {
		write(t, r.path("file"), pattern(1, 2*mib))
		must(t, os.Remove(r.path("file")))
	}
	wantEqual(t, "free blocks", statfsOf(t, r.dir).Bfree, free)
}

func TestFullPool(t *testing.T) {
	r := newRig(t, pooltest.Config{Size: fscore.MinDeviceSize})
	r.start()
	capacity := r.state().Space.Capacity
	wantEqual(t, "size without a claim", statfsOf(t, r.dir).Blocks, capacity/blockSize)
	r.setLimit(1 << 40)
	df := statfsOf(t, r.dir)
	wantEqual(t, "size of a thin claim", df.Blocks, 1<<40/blockSize)
	wantEqual(t, "available blocks", df.Bavail, r.state().Space.Available/blockSize)

	data := pattern(1, fscore.MinDeviceSize)
	file := open(t, r.path("file"), os.O_RDWR|os.O_CREATE)
	size, err := file.Write(data)
	wantError(t, "filling the pool", err, unix.ENOSPC)
	if promised := int(df.Bavail * blockSize); size < promised-2*mib {
		t.Errorf("%d bytes fit where df promised %d", size, promised)
	}
	must(t, errors.Join(file.Sync(), file.Close()))
	r.remount()
	wantContents(t, r.path("file"), data[:size])
	must(t, os.Remove(r.path("file")))
	write(t, r.path("next"), data[:size/2])
}

func TestStatfsOverTheClaim(t *testing.T) {
	got := statfs(fscore.Usage{Limit: mib, Bytes: 2 * mib, Inodes: 7}, fscore.Space{Capacity: 1 << 30, Available: 1 << 29})
	wantEqual(t, "statfs", got, fuse.StatfsOut{Blocks: 256, Files: 7, Bsize: 4096, Frsize: 4096, NameLen: 255})
}

func TestOnlyTheLastForgetEvicts(t *testing.T) {
	l := newLookups()
	for range 3 {
		l.add(300)
	}
	l.orphan(300)
	wantEqual(t, "after two of three", l.forget(300, 2), false)
	wantEqual(t, "after more than the rest", l.forget(300, 5), true)
	wantEqual(t, "a node that was never counted", l.forget(301, 1), false)
}
