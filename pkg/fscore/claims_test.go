package fscore_test

import (
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// fullClaim is the usage of a subvolume that holds one file of 1 MiB.
const fullClaim = 2*fscore.InodeCharge + fscore.NameCharge + mib

func newFullClaim(t *testing.T) (p *pooltest.Pool, v *fscore.Subvolume, file fscore.Ino) {
	t.Helper()
	p, v = newVolume(t, smallNodes())
	v.SetLimit(fullClaim)
	file = pooltest.CreateFile(t, v, root, "file", make([]byte, mib))
	wantFull(t, v, file)
	return p, v, file
}

func wantFull(t *testing.T, v *fscore.Subvolume, file fscore.Ino) {
	t.Helper()
	if got, want := usageOf(t, v), (fscore.Usage{Bytes: fullClaim, Inodes: 2, Limit: fullClaim}); got != want {
		t.Fatalf("Usage = %+v, want %+v", got, want)
	}
	wantRefusal(t, v, fscore.Write{Ino: file, Offset: mib, Data: []byte("x")}, syscall.ENOSPC)
}

func TestFullClaimRefusesAllGrowth(t *testing.T) {
	t.Parallel()
	_, v, file := newFullClaim(t)
	before := pooltest.ReadTree(t, v)
	for _, op := range []fscore.Op{
		fscore.Write{Ino: file, Offset: mib - 2, Data: []byte("half fits")},
		fscore.Create{Dir: root, Name: "x", Mode: regular},
		fscore.Link{Ino: file, Dir: root, Name: "x"},
		fscore.SetXattr{Ino: file, Name: "user.x"},
		fscore.PutFile{Dir: root, Name: "x"},
	} {
		wantRefusal(t, v, op, syscall.ENOSPC)
	}
	pooltest.SameTree(t, pooltest.ReadTree(t, v), before)

	v.SetLimit(fullClaim + block)
	pooltest.WriteAt(t, v, file, mib, make([]byte, block))
}

func TestChangesThatAddNothingWorkAtAndPastTheLimit(t *testing.T) {
	t.Parallel()
	p, v, file := newFullClaim(t)
	rng, want := pooltest.Rand(t), make([]byte, mib)
	for _, limit := range []uint64{fullClaim, 1} {
		v.SetLimit(limit)
		for range 10 {
			offset, data := rng.IntN(mib/2), pooltest.Bytes(rng, 1+rng.IntN(mib/2))
			pooltest.WriteAt(t, v, file, uint64(offset), data)
			copy(want[offset:], data)
			must(t, p.Sync())
		}
		wantFile(t, v, "file", want)
	}
	pooltest.Apply(t, v, fscore.SetAttr{Ino: file, Size: new(uint64(1 << 40))})
	pooltest.Apply(t, v, fscore.Rename{Dir: root, Name: "file", NewDir: root, NewName: "a longer name"})
	pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "a longer name", Evict: true})
	if got := usageOf(t, v).Bytes; got != fscore.InodeCharge {
		t.Fatalf("the empty subvolume uses %d bytes", got)
	}
}

func TestSnapshotsEatNoClaim(t *testing.T) {
	t.Parallel()
	p, v, file := newFullClaim(t)
	rng := pooltest.Rand(t)
	for _, name := range []string{"a", "b", "c"} {
		p.Snapshot(name, v)
		pooltest.WriteAt(t, v, file, 0, pooltest.Bytes(rng, mib))
		wantFull(t, v, file)
	}
	must(t, p.Sync())
	if got := p.Space().DataUsed; got != 4*mib {
		t.Errorf("DataUsed = %d, want four versions of the file", got)
	}
}

func TestUsageIsInheritedAndSaved(t *testing.T) {
	t.Parallel()
	p, v, file := newFullClaim(t)
	clone := p.CreateVolume("clone", p.Snapshot("snapshot", v))
	clone.SetLimit(fullClaim)
	wantFull(t, clone, file)

	pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "file", Evict: true})
	p.Reopen()
	clone = p.Volume("clone")
	clone.SetLimit(fullClaim)
	wantFull(t, clone, file)
	wantUsageRight(t, p.Volume("v"))
	wantUsageRight(t, p.Volume("snapshot"))
}

func TestOrphanHoldsItsClaimUntilEvicted(t *testing.T) {
	t.Parallel()
	p, v, file := newFullClaim(t)
	pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "file"})
	p.CheckAndReopen()
	v = p.Volume("v")
	if got := usageOf(t, v).Bytes; got != fullClaim-fscore.NameCharge || len(pooltest.ReadFile(t, v, file)) != mib {
		t.Fatalf("with the orphan, %d bytes are used", got)
	}
	must(t, v.EvictOrphans())
	wantUsageRight(t, v)
	wantEmpty(t, p)
}
