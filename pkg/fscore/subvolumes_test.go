package fscore_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

func TestSnapshotCostsAFewBlocks(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	pooltest.AddLeaves(t, v, pooltest.Rand(t), "files", 3000)
	must(t, p.Sync())
	before := p.Space()
	snapshot := p.Snapshot("snapshot", v)
	after := p.Space()
	if after.DataUsed != before.DataUsed || after.MetadataUsed > before.MetadataUsed+12*block {
		t.Errorf("the snapshot took the pool from %+v to %+v", before, after)
	}
	if info := snapshot.Info(); !info.ReadOnly || info.ParentUUID != v.Info().UUID || info.UUID == info.ParentUUID || info.Height < 3 {
		t.Errorf("Info = %+v, and the source's is %+v", info, v.Info())
	}
}

func TestDeletingInEveryOrder(t *testing.T) {
	t.Parallel()
	// v is the source, s its snapshot, and c a clone of that.
	for _, order := range []string{"vsc", "vcs", "svc", "scv", "cvs", "csv"} {
		t.Run(order, func(t *testing.T) {
			p, v := newVolume(t, smallNodes())
			rng := pooltest.Rand(t)
			pooltest.AddLeaves(t, v, rng, "files", 300)
			original := pooltest.ReadTree(t, v)
			c := p.CreateVolume("c", p.Snapshot("s", v))
			for s, path := range map[*fscore.Subvolume]string{v: "files/16", c: "files/256"} {
				pooltest.WriteAt(t, s, pooltest.Find(t, s, path), 100, []byte("changed"))
			}
			want := map[string]pooltest.Tree{"v": pooltest.ReadTree(t, v), "s": original, "c": pooltest.ReadTree(t, c)}
			for _, name := range strings.Split(order, "") {
				p.DeleteVolume(name)
				delete(want, name)
				reclaim(t, p)
				p.CheckAndReopen()
				for name, tree := range want {
					pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume(name)), tree)
				}
			}
			wantEmpty(t, p)
		})
	}
}

func TestCleanerResumesAfterReopening(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	rng := pooltest.Rand(t)
	pooltest.AddLeaves(t, v, rng, "shared", 300)
	want := pooltest.ReadTree(t, p.Snapshot("snapshot", v))
	pooltest.AddLeaves(t, v, rng, "own", 3000)
	p.DeleteHalfway("v")
	p.CheckAndReopen()
	reclaim(t, p)
	pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume("snapshot")), want)
	p.DeleteVolume("snapshot")
	wantEmpty(t, p)
}

func TestDeletedSubvolumeIsStaleAndItsNameIsFree(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	file := pooltest.CreateFile(t, v, root, "never synced", make([]byte, mib))
	p.DeleteVolume("v")
	wantErrno(t, errorOf(v.Read(file, 0, make([]byte, 1))), syscall.ESTALE)
	wantRefusal(t, v, fscore.Write{Ino: file, Data: []byte("x")}, syscall.ESTALE)
	wantErrno(t, errorOf(p.Top().CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: "late", Source: v})), syscall.ESTALE)
	wantErrno(t, errorOf(p.Subvolume(v.ID())), syscall.ENOENT)
	wantErrno(t, p.Top().DeleteSubvolume(root, "v", nil), syscall.ENOENT)

	again := p.CreateVolume("v", nil)
	if again.ID() == v.ID() || len(pooltest.Entries(t, again, root)) != 0 {
		t.Error("the old subvolume shows through the new one")
	}
	wantEmpty(t, p)
}

func TestSubvolumeAndRecordComeAndGoTogether(t *testing.T) {
	t.Parallel()
	p := pooltest.New(t, smallNodes())
	top := p.Top()
	create := func(name string, with fscore.Op) error {
		return errorOf(top.CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: name, With: with}))
	}
	must(t, create("v", fscore.PutFile{Dir: root, Name: "record", Data: []byte("first")}))
	before := pooltest.ReadTree(t, top)

	wantErrno(t, create("v", fscore.PutFile{Dir: root, Name: "record", Data: []byte("second")}), syscall.EEXIST)
	wantErrno(t, create("w", fscore.PutFile{Dir: 9999, Name: "record"}), syscall.ESTALE)
	wantErrno(t, create("w", fscore.PutFile{Dir: root, Name: "w"}), syscall.EEXIST, syscall.EINVAL, syscall.EISDIR)
	wantErrno(t, top.DeleteSubvolume(root, "v", fscore.Remove{Dir: root, Name: "absent"}), syscall.ENOENT)
	wantErrno(t, top.DeleteSubvolume(root, "absent", fscore.Remove{Dir: root, Name: "record"}), syscall.ENOENT)
	wantErrno(t, top.DeleteSubvolume(root, "record", nil), syscall.EINVAL, syscall.ENOTDIR)
	p.CheckAndReopen()
	top = p.Top()
	pooltest.SameTree(t, pooltest.ReadTree(t, top), before)

	must(t, top.DeleteSubvolume(root, "v", fscore.Remove{Dir: root, Name: "record", Evict: true}))
	wantNames(t, top, root, nil)
}

func TestNestedSubvolume(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	nested, err := v.CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: "nested", Mode: 0o700})
	must(t, err)
	pooltest.CreateFile(t, nested, root, "inside", nil)
	pooltest.Mkdir(t, v, root, "dir")
	wantRefusal(t, v, fscore.Remove{Dir: root, Name: "nested", IsDir: true}, syscall.EPERM)
	wantRefusal(t, v, fscore.Rename{Dir: root, Name: "nested", NewDir: root, NewName: "x"}, syscall.EPERM)
	wantRefusal(t, v, fscore.Rename{Dir: root, Name: "dir", NewDir: root, NewName: "nested"}, syscall.EPERM)
	wantErrno(t, p.Top().DeleteSubvolume(root, "v", nil), syscall.ENOTEMPTY)

	clone := p.CreateVolume("clone", v)
	entry, err := clone.Lookup(root, "nested")
	if err != nil || entry.Ino != fscore.PlaceholderIno || entry.Subvolume != 0 {
		t.Fatalf("in a clone, the nested subvolume is %+v, %v", entry, err)
	}
	wantNames(t, clone, entry.Ino, nil)
	p.DeleteVolume("clone")
	must(t, v.DeleteSubvolume(root, "nested", nil))
	p.DeleteVolume("v")
	wantEmpty(t, p)
}

func TestSnapshotOfTheTopLevelInsideItself(t *testing.T) {
	t.Parallel()
	p := pooltest.New(t, smallNodes())
	pooltest.AddLeaves(t, p.Top(), pooltest.Rand(t), "files", 50)
	want := pooltest.ReadTree(t, p.Top()).Under("files")
	p.Snapshot("snapshot", p.Top())
	p.CheckAndReopen()
	for _, s := range []*fscore.Subvolume{p.Top(), p.Volume("snapshot")} {
		pooltest.SameTree(t, pooltest.ReadTree(t, s).Under("files"), want)
	}
}
