package fscore_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// An extent item holds a few references; further ones are items of their own.
func TestMoreSharersThanAnExtentItemHolds(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	rng := pooltest.Rand(t)
	pooltest.AddLeaves(t, v, rng, "shared", 20)
	file := pooltest.CreateFile(t, v, root, "file", pooltest.Bytes(rng, 200*block))
	trees := map[string]pooltest.Tree{}
	for i := range 70 {
		// Each write splits the same extent again, in a leaf that all the copies so far share.
		name, writer := fmt.Sprint("copy", i), v
		if clone := p.CreateVolume(name, v); i%2 == 0 {
			writer = clone
		}
		pooltest.WriteAt(t, writer, file, uint64(2*i*block), pooltest.Bytes(rng, block))
		trees[name] = pooltest.ReadTree(t, p.Volume(name))
	}
	trees["v"] = pooltest.ReadTree(t, v)
	must(t, p.Close())
	dump := pooltest.Run(t, "btrfs", "inspect-internal", "dump-tree", "-t", "extent", p.Path)
	for _, kind := range []string{"TREE_BLOCK_REF", "EXTENT_DATA_REF", "SHARED_DATA_REF"} {
		if !strings.Contains(dump, " "+kind+" ") {
			t.Errorf("the test made no %s item", kind)
		}
	}
	p.CheckAndReopen()

	for n, i := range rng.Perm(len(trees)) {
		name := fmt.Sprint("copy", i)
		if i == len(trees)-1 {
			name = "v"
		}
		pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume(name)), trees[name])
		if p.DeleteVolume(name); n%20 == 0 {
			reclaim(t, p)
			p.CheckAndReopen()
		}
	}
	wantEmpty(t, p)
}

// Deleting a source hands all its blocks over to its clones, which takes many steps too.
func TestClonesChangeWhileTheirSourceIsHandedOver(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	rng := pooltest.Rand(t)
	const leaves = 3000
	pooltest.AddLeaves(t, v, rng, "shared", leaves)
	want := pooltest.ReadTree(t, p.Snapshot("snapshot", v))
	p.CreateVolume("clone", v)
	p.DeleteHalfway("v")
	p.CheckAndReopen()

	clone := p.Volume("clone")
	entries := pooltest.Entries(t, clone, pooltest.Find(t, clone, "shared"))
	for range 60 {
		pooltest.WriteAt(t, clone, entries[rng.IntN(len(entries))].Ino, 0, pooltest.Bytes(rng, 2*block))
		must(t, clone.Sync())
	}
	changed := pooltest.ReadTree(t, clone)
	reclaim(t, p)
	p.CheckAndReopen()
	pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume("snapshot")), want)
	p.DeleteVolume("snapshot")
	reclaim(t, p)
	p.CheckAndReopen()
	pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume("clone")), changed)
	p.DeleteVolume("clone")
	wantEmpty(t, p)
}

func TestSnapshotLeavesOutUnlinkedFiles(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	rng := pooltest.Rand(t)
	orphan, data := scattered(t, v, rng, "open", 400)
	pooltest.AddLeaves(t, v, rng, "after", 20)
	pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "open"})
	snapshot := p.Snapshot("snapshot", v)
	if _, err := snapshot.Stat(orphan); err == nil {
		t.Error("the snapshot holds the unlinked file")
	}
	wantUsageRight(t, snapshot)
	if got := pooltest.ReadFile(t, v, orphan); string(got) != string(data) {
		t.Error("the source's unlinked file has changed")
	}
}

// The root of a tall tree has dozens of children, whose counts must not lie all over the extent tree.
func TestSnapshotOfATallTreeWritesLittleMore(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	empty, rng := p.CreateVolume("empty", nil), pooltest.Rand(t)
	for i := range 40 {
		pooltest.AddLeaves(t, v, rng, fmt.Sprint(i), 150)
		must(t, v.Sync())
	}
	var written atomic.Int64
	defer p.Faults.Intercept(faultdev.Write, func(call faultdev.Call) error {
		written.Add(call.Length)
		return nil
	})()
	// A single commit also holds whatever splits happen to fall in it.
	var small, tall int64
	for i := range 8 {
		p.Snapshot(fmt.Sprint("of empty", i), empty)
		small += written.Swap(0)
		p.Snapshot(fmt.Sprint("of tall", i), v)
		tall += written.Swap(0)
	}
	if 2*tall > 3*small {
		t.Errorf("the snapshots wrote %d bytes, an empty volume's %d", tall, small)
	}
}
