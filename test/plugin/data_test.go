package plugin

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/test/harness"
)

func TestSnapshotHoldsUnsyncedWritesAndMappedStores(t *testing.T) {
	const size = mib + 123
	n := start(t)
	volume := n.volume("a", 32*mib)
	dir := n.mount(volume)
	rng := rand.New(rand.NewPCG(pooltest.Seed(t), 0))

	// The files stay open, so that no close can do the flushing.
	open := func(name string) *os.File {
		file, err := os.Create(dir + "/" + name)
		must(t, err)
		t.Cleanup(func() { must(t, file.Close()) })
		must(t, file.Truncate(size))
		return file
	}
	mapped := func(file *os.File) []byte {
		memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		return memory
	}
	written, unmapped, synced := open("written"), open("unmapped"), mapped(open("synced"))
	defer func() { must(t, unix.Munmap(synced)) }()

	// Each snapshot comes straight after one kind of store, which no other can then carry along.
	stores := map[string]func(data []byte) error{
		"written": func(data []byte) error { return errorOf(written.WriteAt(data, 0)) },
		"synced":  func(data []byte) error { copy(synced, data); return unix.Msync(synced, unix.MS_SYNC) },
		"unmapped": func(data []byte) error {
			memory := mapped(unmapped)
			copy(memory, data)
			return unix.Munmap(memory)
		},
	}
	type cut struct {
		file     string
		data     []byte
		snapshot *csi.Snapshot
	}
	var cuts []cut
	for round := range 3 {
		for _, file := range []string{"written", "synced", "unmapped"} {
			data := make([]byte, size)
			for i := range data {
				data[i] = byte(rng.Uint32())
			}
			must(t, stores[file](data))
			cuts = append(cuts, cut{file, data, n.snapshot(fmt.Sprint(file, round), volume)})
		}
	}
	for i, c := range cuts {
		expectFile(t, n.mount(n.restore(fmt.Sprint("restored", i), 32*mib, c.snapshot))+"/"+c.file, c.data)
	}
}

// expectClaim checks that df and NodeGetVolumeStats show the claim, and that writing stops at it.
func (n node) expectClaim(volume *csi.Volume, claim int64) {
	n.t.Helper()
	dir := n.mount(volume)
	var df unix.Statfs_t
	must(n.t, unix.Statfs(dir, &df))
	usage, err := n.stats(volume, dir)
	must(n.t, err)
	space, inodes := usage[0], usage[1]
	if int64(df.Blocks)*df.Bsize != claim || space.GetTotal() != claim || space.GetUsed()+space.GetAvailable() != claim ||
		space.GetAvailable()/df.Bsize != int64(df.Bavail) || inodes.GetUsed() != int64(df.Files-df.Ffree) {
		n.t.Errorf("a claim of %d shows as %+v and %v", claim, df, usage)
	}
	filler := dir + "/filler"
	expectError(n.t, os.WriteFile(filler, make([]byte, space.GetAvailable()+1), 0o644), unix.ENOSPC)
	write(n.t, filler, make([]byte, space.GetAvailable()-8192))
	must(n.t, errors.Join(os.Truncate(filler, 0), os.Remove(filler)))
}

func TestEveryVolumeShowsAndKeepsItsClaim(t *testing.T) {
	n := start(t)
	volume := n.volume("a", 4*mib)
	write(t, n.mount(volume)+"/file", make([]byte, mib))
	restored := n.restore("restored", 6*mib, n.snapshot("s", volume))
	clone, err := n.Clone(t.Context(), "clone", 4*mib, volume)
	must(t, err)
	n.expectClaim(volume, 4*mib)
	n.expand(volume, 8*mib)
	for range 2 {
		n.expectClaim(volume, 8*mib)
		n.expectClaim(restored, 6*mib)
		n.expectClaim(clone, 4*mib)
		n.crash()
	}
}

func TestFullVolumeIsRewrittenUnderItsSnapshots(t *testing.T) {
	n := start(t)
	volume := n.volume("a", 4*mib)
	file, err := os.Create(n.mount(volume) + "/file")
	must(t, err)
	defer file.Close()
	content := func(round int) []byte { return bytes.Repeat([]byte{byte(round)}, 4*mib-4096) }
	var snapshots []*csi.Snapshot
	for round := range 4 {
		must(t, errorOf(file.WriteAt(content(round), 0)))
		snapshots = append(snapshots, n.snapshot(fmt.Sprint(round), volume))
	}
	for round, snapshot := range snapshots {
		restored := n.restore(fmt.Sprint(round), snapshot.GetSizeBytes(), snapshot)
		expectFile(t, n.mount(restored)+"/file", content(round))
	}
}

func TestFullThinPoolStillStartsAndDeletes(t *testing.T) {
	n := node{harness.StartForTest(t, harness.Config{ImageSize: 256 * mib, Args: []string{"--overcommit", "10"}}), t}
	hog, neighbour := n.volume("hog", 512*mib), n.volume("neighbour", 512*mib)
	expectError(t, os.WriteFile(n.mount(hog)+"/file", make([]byte, 256*mib), 0o644), unix.ENOSPC)
	expectError(t, os.WriteFile(n.mount(neighbour)+"/file", make([]byte, 8*mib), 0o644), unix.ENOSPC)
	snapshot := n.snapshot("s", hog)
	must(t, n.Shutdown())
	must(t, n.Restart(t.Context()))

	must(t, n.DeleteVolume(t.Context(), hog))
	must(t, n.DeleteSnapshot(t.Context(), snapshot))
	write(t, n.mount(neighbour)+"/file", make([]byte, 8*mib))
}
