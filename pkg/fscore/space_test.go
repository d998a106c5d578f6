package fscore_test

import (
	"bytes"
	"fmt"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// stamp returns size bytes that say n over and over.
func stamp(n, size int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%15d\n", n), size/16) }

// fillWithData appends to a new file until the pool refuses even one block, and returns what it accepted.
func fillWithData(t *testing.T, v *fscore.Subvolume, name string) []byte {
	t.Helper()
	ino := pooltest.CreateFile(t, v, root, name, nil)
	var accepted []byte
	for _, size := range []int{mib, block} {
		for {
			data := stamp(len(accepted), size)
			_, err := v.Apply(fscore.Write{Ino: ino, Offset: uint64(len(accepted)), Data: data})
			if wantErrno(t, err, 0, syscall.ENOSPC); err != nil {
				break
			}
			accepted = append(accepted, data...)
		}
	}
	return accepted
}

// fillWithMetadata makes small files until the pool refuses, and returns how many are whole.
func fillWithMetadata(t *testing.T, v *fscore.Subvolume) int {
	t.Helper()
	for n := 0; ; n++ {
		_, err := v.Apply(fscore.PutFile{Dir: root, Name: fmt.Sprint(n), Data: stamp(n, 2000)})
		if wantErrno(t, err, 0, syscall.ENOSPC); err != nil {
			return n
		}
	}
}

func wantHealthy(t *testing.T, p *pooltest.Pool) {
	t.Helper()
	must(t, p.Sync())
	must(t, p.Err())
}

func TestPoolFullOfData(t *testing.T) {
	t.Parallel()
	for _, profile := range []fscore.Profile{fscore.Single, fscore.DUP} {
		t.Run(profile.String(), func(t *testing.T) {
			config := smallPool()
			config.Format.Data = profile
			p, v := newVolume(t, config)
			capacity := p.Space().Capacity
			fill := func(name string) []byte {
				data := fillWithData(t, v, name)
				wantHealthy(t, p)
				if space := p.Space(); uint64(len(data)) < capacity*95/100 || space.Available > mib || space.Capacity != capacity {
					t.Fatalf("%d bytes fitted in a capacity of %d, leaving %+v", len(data), capacity, space)
				}
				return data
			}
			data := fill("first")
			p.CheckAndReopen()
			v = p.Volume("v")
			wantFile(t, v, "first", data)

			// No Sync between: the engine must commit by itself to get the space back.
			pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "first", Evict: true})
			fill("second")
			p.DeleteVolume("v")
			wantEmpty(t, p)
			v = p.CreateVolume("v", nil)
			fill("third")
		})
	}
}

func TestPoolFullOfMetadata(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallPool())
	files := fillWithMetadata(t, v)
	wantHealthy(t, p)
	if files < 3000 {
		t.Fatalf("only %d files fitted", files)
	}
	p.CheckAndReopen()
	v = p.Volume("v")
	for n := 0; n < files; n += 7 {
		wantFile(t, v, fmt.Sprint(n), stamp(n, 2000))
		pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: fmt.Sprint(n), Evict: true})
	}
	p.DeleteVolume("v")
	wantEmpty(t, p)

	// What held metadata can hold data now.
	if got, capacity := len(fillWithData(t, p.CreateVolume("v", nil), "data")), p.Space().Capacity; uint64(got) < capacity*95/100 {
		t.Fatalf("%d bytes fitted in a capacity of %d", got, capacity)
	}
}

// With a snapshot, even deleting needs space, and frees none.
func TestFullPoolWithASnapshotCanBeEmptied(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallPool())
	pooltest.AddLeaves(t, v, pooltest.Rand(t), "files", 500)
	want := pooltest.ReadTree(t, p.Snapshot("snapshot", v))
	other := p.CreateVolume("other", nil)
	fillWithData(t, other, "data")
	fillWithMetadata(t, other)

	dir := pooltest.Find(t, v, "files")
	for n := range 500 {
		_, err := v.Apply(fscore.Write{Ino: pooltest.Find(t, v, fmt.Sprint("files/", n)), Data: stamp(n, block)})
		wantErrno(t, err, 0, syscall.ENOSPC)
	}
	_, err := p.Top().CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: "late", Source: v})
	if wantErrno(t, err, 0, syscall.ENOSPC); err == nil {
		p.DeleteVolume("late")
	}
	for n := range 20 {
		pooltest.Apply(t, v, fscore.Remove{Dir: dir, Name: fmt.Sprint(n * 25), Evict: true})
	}
	wantHealthy(t, p)
	pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume("snapshot")), want)
	for _, name := range []string{"v", "snapshot", "other"} {
		p.DeleteVolume(name)
	}
	wantEmpty(t, p)
}

func TestOverwritingReusesSpace(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallPool())
	const size = 16 * mib
	ino := pooltest.CreateFile(t, v, root, "file", nil)
	const rounds = 2 * fscore.MinDeviceSize / size
	for round := range rounds {
		pooltest.WriteAt(t, v, ino, 0, stamp(round, size))
		must(t, v.Sync())
	}
	wantFile(t, v, "file", stamp(rounds-1, size))
	if got := p.Space().DataUsed; got != size {
		t.Errorf("DataUsed = %d, want %d", got, size)
	}
}

func TestEmptyChunksAreFreed(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	allocated := func() uint64 {
		reclaim(t, p)
		return p.Status().Devices[0].Allocated
	}
	const size = 150 * mib
	before := allocated()
	ino, data := pooltest.CreateFile(t, v, root, "file", nil), stamp(0, mib)
	for offset := uint64(0); offset < size; offset += mib {
		pooltest.WriteAt(t, v, ino, offset, data)
	}
	during := allocated()
	pooltest.Apply(t, v, fscore.SetAttr{Ino: ino, Size: new(uint64(0))})
	if after := allocated(); during <= before || during < size || after > before {
		t.Fatalf("chunks took %d bytes, then %d, then %d", before, during, after)
	}
}
