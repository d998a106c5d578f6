package fscore_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// scattered makes a committed file with a hole after each of its extents.
func scattered(t *testing.T, s *fscore.Subvolume, rng *rand.Rand, name string, extents int) (fscore.Ino, []byte) {
	t.Helper()
	ino, data := pooltest.CreateFile(t, s, root, name, nil), make([]byte, (2*extents-1)*block)
	for at := 0; at < len(data); at += 2 * block {
		copy(data[at:], pooltest.Bytes(rng, block))
		pooltest.WriteAt(t, s, ino, uint64(at), data[at:at+block])
	}
	must(t, s.Sync())
	return ino, data
}

func TestFileOfManyExtentsShrinksAndGoes(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	ino, data := scattered(t, v, pooltest.Rand(t), "file", 3000)
	pooltest.WriteAt(t, v, ino, 5001*block, []byte("buffered, in a hole that is cut off"))
	size := uint64(2000*block + 7)
	if got := pooltest.Apply(t, v, fscore.SetAttr{Ino: ino, Size: &size}).Attr; got.Size != size || got.Allocated != 1001*block {
		t.Fatalf("after truncation: %+v", got)
	}
	size += block
	pooltest.Apply(t, v, fscore.SetAttr{Ino: ino, Size: &size})
	p.CheckAndReopen()
	v = p.Volume("v")
	wantFile(t, v, "file", append(data[:size-block], make([]byte, block)...))
	pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "file", Evict: true})
	wantUsageRight(t, v)
	if reclaim(t, p); p.Space().DataUsed != 0 {
		t.Errorf("%d bytes of data outlive the file", p.Space().DataUsed)
	}
}

func smallBuffer() pooltest.Config {
	config := smallNodes()
	config.Open.BufferBytes = 4 * mib
	return config
}

// With so small a buffer, data gets extents long before a commit.
func TestExtentsThatNoCommitSeesAreFreed(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallBuffer())
	rng := pooltest.Rand(t)
	ino := pooltest.CreateFile(t, v, root, "file", nil)
	var data []byte
	for range 8 {
		data = pooltest.Bytes(rng, mib)
		pooltest.WriteAt(t, v, ino, 0, data)
		wantFile(t, v, "file", data)
	}
	if reclaim(t, p); p.Space().DataUsed != mib {
		t.Errorf("a file of 1 MiB uses %d bytes", p.Space().DataUsed)
	}
	p.CheckAndReopen()
	wantFile(t, p.Volume("v"), "file", data)
}

// No volume holds enough to be flushed for its own sake, yet together they fill the buffer.
func TestVolumesShareTheWriteBuffer(t *testing.T) {
	t.Parallel()
	p, rng := pooltest.New(t, smallBuffer()), pooltest.Rand(t)
	want := map[*fscore.Subvolume][]byte{}
	for i := range 12 {
		want[p.CreateVolume(fmt.Sprint(i), nil)] = pooltest.Bytes(rng, mib*3/4)
	}
	before := p.Status().Generation
	for v, data := range want {
		pooltest.CreateFile(t, v, root, "file", data)
	}
	if after := p.Status().Generation; after > before+1 {
		t.Errorf("draining the buffer took %d commits", after-before)
	}
	for v, data := range want {
		wantFile(t, v, "file", data)
	}
}

// With no memory to spare, a chunk's free space is dropped and read again.
func TestFragmentedFreeSpaceIsReused(t *testing.T) {
	t.Parallel()
	config := smallPool()
	config.Open.CacheBytes = 1
	p, v := newVolume(t, config)
	rng := pooltest.Rand(t)
	const files = 12000
	for i := range files {
		pooltest.CreateFile(t, v, root, fmt.Sprint(i), stamp(i, block))
	}
	must(t, v.Sync())
	for i := 0; i < files; i += 2 {
		pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: fmt.Sprint(i), Evict: true})
	}
	for i := range 3 {
		pooltest.CreateFile(t, v, root, fmt.Sprint("commit", i), nil)
		must(t, p.Sync())
	}
	data := pooltest.Bytes(rng, int(p.Space().Available)-4*mib)
	pooltest.CreateFile(t, v, root, "filler", data)
	p.CheckAndReopen()
	v = p.Volume("v")
	wantFile(t, v, "filler", data)
	for i := 1; i < files; i += 2 {
		wantFile(t, v, fmt.Sprint(i), stamp(i, block))
	}
}
