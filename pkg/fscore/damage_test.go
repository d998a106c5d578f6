package fscore_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore"
)

const marker = "this is the place to damage"

// occurrences returns the offsets of text in an image.
func occurrences(t *testing.T, image string, text []byte) []int64 {
	t.Helper()
	whole, err := os.ReadFile(image)
	must(t, err)
	var offsets []int64
	for start := 0; ; start++ {
		i := bytes.Index(whole[start:], text)
		if i < 0 {
			return offsets
		}
		start += i
		offsets = append(offsets, int64(start))
	}
}

// flip inverts a byte at each offset of an image. The undo puts the old bytes back.
func flip(t *testing.T, image string, offsets ...int64) (undo func()) {
	t.Helper()
	f, err := os.OpenFile(image, os.O_RDWR, 0)
	must(t, err)
	old := make([]byte, len(offsets))
	for i, offset := range offsets {
		must(t, errorOf(f.ReadAt(old[i:i+1], offset)))
	}
	for i, offset := range offsets {
		must(t, errorOf(f.WriteAt([]byte{^old[i]}, offset)))
	}
	return func() {
		for i, offset := range offsets {
			must(t, errorOf(f.WriteAt(old[i:i+1], offset)))
		}
		must(t, f.Close())
	}
}

// victim is a closed pool with two copies of everything, and a file that holds the marker.
type victim struct {
	*pooltest.Pool
	ino    fscore.Ino
	data   []byte
	copies []int64 // where the marker is
}

// onVictims runs a test with the marker in a tree block, and in a data block.
func onVictims(t *testing.T, test func(*testing.T, victim)) {
	t.Parallel()
	for name, size := range map[string]int{"metadata": 1000, "data": 3 * block} {
		t.Run(name, func(t *testing.T) { test(t, newVictim(t, size)) })
	}
}

func newVictim(t *testing.T, size int) victim {
	t.Helper()
	config := smallPool()
	config.Format.Data = fscore.DUP
	p, v := newVolume(t, config)
	rng := pooltest.Rand(t)
	pooltest.CreateFile(t, v, root, "bystander", stamp(1, 2*block))
	pooltest.AddLeaves(t, v, rng, "between", 20)
	data := pooltest.Bytes(rng, size)
	copy(data[size/2:], marker)
	ino := pooltest.CreateFile(t, v, pooltest.Find(t, v, "between"), "victim", data)
	return victim{p, ino, data, findMarker(t, p)}
}

// wantFallback spoils each copy in turn, for it is not known which the engine reads first.
func (v victim) wantFallback(t *testing.T, spoil func(offset int64) (undo func())) {
	t.Helper()
	var noticed uint64
	for _, offset := range v.copies {
		undo := spoil(offset)
		v.Reopen()
		wantFile(t, v.Volume("v"), "between/victim", v.data)
		noticed += v.Status().BadCopies
		must(t, errors.Join(v.Err(), v.Close()))
		undo()
	}
	if noticed == 0 {
		t.Error("BadCopies stayed 0")
	}
}

func TestDamagedCopyFallsBackToTheOther(t *testing.T) {
	onVictims(t, func(t *testing.T, v victim) {
		v.wantFallback(t, func(offset int64) func() { return flip(t, v.Path, offset) })
	})
}

func TestUnreadableCopyFallsBackToTheOther(t *testing.T) {
	onVictims(t, func(t *testing.T, v victim) {
		v.wantFallback(t, func(offset int64) func() {
			return v.Faults.Intercept(faultdev.Read, func(call faultdev.Call) error {
				if call.Covers(offset) {
					return syscall.ENODATA // a medium error
				}
				return nil
			})
		})
	})
}

func TestBothCopiesDamagedGivesEIO(t *testing.T) {
	onVictims(t, func(t *testing.T, v victim) {
		defer flip(t, v.Path, v.copies...)()
		v.Reopen()
		s := v.Volume("v")
		got := make([]byte, len(v.data))
		n, err := s.Read(v.ino, 0, got)
		wantErrno(t, err, syscall.EIO)
		if !errors.Is(err, fscore.ErrCorrupt) || !bytes.HasPrefix(v.data, got[:n]) {
			t.Errorf("Read returned %d bytes and %v", n, err)
		}
		// Changing a part of the block must not give the rest a good checksum.
		wantRefusal(t, s, fscore.Write{Ino: v.ino, Offset: uint64(len(v.data)/2 + 100), Data: []byte("x")}, syscall.EIO)
		wantFile(t, s, "bystander", stamp(1, 2*block))
		must(t, errors.Join(v.Err(), v.Close()))
	})
}

func TestCopiesDamagedInDifferentBlocksMakeOneGoodRead(t *testing.T) {
	t.Parallel()
	v := newVictim(t, 3*block)
	defer flip(t, v.Path, v.copies[0], v.copies[1]+block)()
	v.Reopen()
	wantFile(t, v.Volume("v"), "between/victim", v.data)
}

func TestDamagedDataCanBeOverwritten(t *testing.T) {
	t.Parallel()
	v := newVictim(t, 3*block)
	flip(t, v.Path, v.copies...)
	v.Reopen()
	pooltest.WriteAt(t, v.Volume("v"), v.ino, 0, v.data)
	v.CheckAndReopen()
	wantFile(t, v.Volume("v"), "between/victim", v.data)
}

func TestDamagedSuperblocksAreRefused(t *testing.T) {
	t.Parallel()
	p := pooltest.New(t, smallPool())
	must(t, p.Close())
	const label = 0x12b
	defer flip(t, p.Path, 64<<10+label, 64*mib+label)()
	if err := tryOpen(t, p.Path); !errors.Is(err, fscore.ErrCorrupt) {
		t.Errorf("got %v, want ErrCorrupt", err)
	}
}

func TestRandomDamageNeverGivesWrongBytes(t *testing.T) {
	t.Parallel()
	config := smallPool()
	config.Format.Metadata = fscore.Single
	p, v := newVolume(t, config)
	rng, id, uuid := pooltest.Rand(t), v.ID(), p.Status().UUID
	files := map[fscore.Ino][]byte{}
	for n := range 60 {
		data := stamp(n, 1600*(1+n%5))
		files[pooltest.CreateFile(t, v, root, fmt.Sprint(n), data)] = data
	}
	must(t, p.Close())
	treeBlocks := occurrences(t, p.Path, uuid[:]) // every header has it

	failures := 0
	for range 100 {
		undo := flip(t, p.Path, oneOf(rng, treeBlocks...)/block*block+rng.Int64N(block))
		if withDevices(t, p.Paths, func(devs []devices.Device) error { return readAll(t, devs, id, files) }) != nil {
			failures++
		}
		undo()
	}
	if failures == 0 {
		t.Error("no damage was ever noticed")
	}
}

// readAll returns the errors that it meets, and fails the test on wrong bytes.
func readAll(t *testing.T, devs []devices.Device, id uint64, files map[fscore.Ino][]byte) error {
	opts := smallPool().Open
	opts.ReadOnly = true
	pool, err := fscore.Open(devs, opts)
	if err != nil {
		return err
	}
	defer pool.Close()
	v, err := pool.Subvolume(id)
	if wantErrno(t, err, 0, syscall.EIO); err != nil {
		return err
	}
	var all error
	for ino, want := range files {
		got := make([]byte, len(want))
		_, err := v.Read(ino, 0, got)
		if wantErrno(t, err, 0, syscall.EIO); err == nil && !bytes.Equal(got, want) {
			t.Fatalf("inode %d has wrong bytes", ino)
		}
		all = errors.Join(all, err)
	}
	return all
}

// findMarker closes a pool, and returns where the marker's two copies are.
func findMarker(t *testing.T, p *pooltest.Pool) []int64 {
	t.Helper()
	must(t, p.Close())
	copies := occurrences(t, p.Path, []byte(marker))
	if len(copies) != 2 {
		t.Fatalf("the marker is at %v, want two copies", copies)
	}
	return copies
}

func withMarkedFile(t *testing.T) (*pooltest.Pool, []int64) {
	t.Helper()
	p, v := newVolume(t, smallPool())
	rng := pooltest.Rand(t)
	pooltest.AddLeaves(t, v, rng, "before", 20)
	pooltest.CreateFile(t, v, root, "victim", []byte(marker))
	pooltest.AddLeaves(t, v, rng, "after", 20)
	return p, findMarker(t, p)
}

// The name is gone from its directory by the time that the inode's leaf fails to load.
func TestChangeThatMeetsDamageIsUndone(t *testing.T) {
	t.Parallel()
	p, copies := withMarkedFile(t)
	undo := flip(t, p.Path, copies...)
	p.Reopen()
	v := p.Volume("v")
	if _, err := v.Apply(fscore.Remove{Dir: root, Name: "victim"}); !errors.Is(err, fscore.ErrCorrupt) {
		t.Errorf("removing a damaged file: %v", err)
	}
	pooltest.CreateFile(t, v, root, "later", []byte("still writable"))
	must(t, p.Close())
	undo()
	p.CheckAndReopen()
	wantFile(t, p.Volume("v"), "victim", []byte(marker))
	wantUsageRight(t, p.Volume("v"))
}

func TestDamageInADeletedSubvolumeStopsOnlyItsCleaning(t *testing.T) {
	t.Parallel()
	p, copies := withMarkedFile(t)
	undo := flip(t, p.Path, copies...)
	p.Reopen()
	p.DeleteVolume("v")
	reclaim(t, p)
	pooltest.CreateFile(t, p.Top(), root, "later", []byte("still writable"))
	must(t, p.Close())
	undo()
	if !p.HalfDeleted() {
		t.Error("the cleaner passed over a damaged leaf")
	}
	p.CheckAndReopen()
	if reclaim(t, p); p.Close() != nil || p.HalfDeleted() {
		t.Error("the cleaner did not finish once the leaf could be read")
	}
}

func TestTornFirstSuperblockIsReplacedFromItsCopy(t *testing.T) {
	t.Parallel()
	p, _ := withMarkedFile(t)
	f, err := os.OpenFile(p.Path, os.O_WRONLY, 0)
	must(t, err)
	must(t, errors.Join(errorOf(f.WriteAt(bytes.Repeat([]byte{0xaa}, 512), 64<<10+512)), f.Close()))
	p.Reopen()
	wantFile(t, p.Volume("v"), "victim", []byte(marker))
}

// The copies may be a commit behind, and a writer that took one would undo that commit.
func TestUnreadableFirstSuperblockOpensOnlyReadOnly(t *testing.T) {
	t.Parallel()
	p, _ := withMarkedFile(t)
	file, err := devices.Open(p.Path, devices.OpenOptions{})
	must(t, err)
	defer func() { must(t, file.Close()) }()
	var faults faultdev.Injector
	faults.Intercept(faultdev.Read, func(call faultdev.Call) error {
		if call.Covers(64 << 10) {
			return syscall.EIO
		}
		return nil
	})
	devs := []devices.Device{faults.Wrap(file)}
	if _, err := fscore.Open(devs, fscore.Options{}); !errors.Is(err, syscall.EIO) {
		t.Fatalf("opening for writing: %v", err)
	}
	pool, err := fscore.Open(devs, fscore.Options{ReadOnly: true})
	must(t, err)
	must(t, errors.Join(errorOf(pool.Top().Lookup(root, "v")), pool.Close()))
}
