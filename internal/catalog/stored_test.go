package catalog

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// The kernel writes what docs/catalog.md describes. Every later version must read it.
func TestVersion1IsRead(t *testing.T) {
	const source = "s1-000102030405060708090a0b0c0d0e0f-ca978112ca1bbdcafac231b39a23dc4d-0123456789abcdef"
	const record = `{"version":1,"token":"00000000000000ff","size":8388608,"created":"2026-01-02T03:04:05.000000006Z",` +
		`"source":"` + source + `","parameters":{"pool":"default"},"owner":{"namespace":"shop","name":"db"}}` + "\n"
	f := newEmptyPool(t)
	f.inKernel(func(top string) {
		must(t, os.MkdirAll(top+"/catalog/volumes", 0o700))
		must(t, os.Mkdir(top+"/volumes", 0o700))
		must(t, os.WriteFile(top+"/catalog/cowpool.json", []byte(`{"version":1}`), 0o600))
		must(t, os.WriteFile(top+"/catalog/volumes/my%20db", []byte(record), 0o600))
		pooltest.Run(t, "btrfs", "subvolume", "create", top+"/volumes/my%20db")
		must(t, os.WriteFile(top+"/volumes/my%20db/file", make([]byte, mib), 0o600))
	})

	pool, hash := f.UUID(), sha256.Sum256([]byte("my db"))
	want := Item{
		Name: "my db", Size: 8 * mib, Created: time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC),
		Parameters: map[string]string{"pool": "default"}, Owner: Owner{Namespace: "shop", Name: "db"},
	}
	want.ID, _ = ParseID(fmt.Sprintf("v1-%x-%x-00000000000000ff", pool[:], hash[:16]))
	want.Source, _ = ParseID(source)
	if got := f.List(Volume); !reflect.DeepEqual(got, []Item{want}) {
		t.Fatalf("got %+v\nwant %+v", got, want)
	}
	f.expectFile(want.ID, "file", 0)
	f.snapshot("needs the folders that were missing", want.ID)
	if encoded, err := encodeRecord(want); err != nil || string(encoded) != record {
		t.Errorf("it is written as %s (%v)", encoded, err)
	}
}

// inKernel closes the pool, lets change work on a kernel mount of it, and opens it again.
func (f *fixture) inKernel(change func(top string)) {
	f.t.Helper()
	must(f.t, f.disk.Close())
	top, unmount := pooltest.KernelMount(f.t, f.disk.Path)
	change(top)
	unmount()
	f.reopen()
}

func TestRecordWithoutItsSubvolume(t *testing.T) {
	f := newFixture(t)
	whole := f.available()
	lost, replaced, kept := f.volume("lost", 8*mib, ID{}), f.volume("replaced", 8*mib, ID{}), f.volume("kept", 8*mib, ID{})
	snapshot := f.snapshot("lost", kept.ID)
	must(t, f.write(kept.ID, "file", 1, 7))
	f.inKernel(func(top string) {
		pooltest.Run(t, "btrfs", "subvolume", "delete", top+"/volumes/lost", top+"/volumes/replaced", top+"/snapshots/lost")
		must(t, os.Mkdir(top+"/volumes/replaced", 0o755))
	})

	f.expectFile(kept.ID, "file", 7)
	if got := f.available(); got != whole-8*mib {
		t.Errorf("%d bytes are available, want %d", got, whole-8*mib)
	}
	expectError(t, "creating it again", errorOf(f.CreateVolume(t.Context(), Spec{Name: "lost"})), ErrExists)
	expectError(t, "expanding", errorOf(f.Expand(t.Context(), lost.ID, SizeRange{Required: 9 * mib})), ErrLost)
	for _, item := range []Item{lost, replaced, snapshot} {
		_, _, err := f.Use(item.ID)
		expectError(t, "using", err, ErrLost)
		expectError(t, "copying", errorOf(f.CreateVolume(t.Context(), Spec{Name: "copy", Source: item.ID})), ErrLost)
		must(t, f.Delete(item.ID))
	}
	f.reopen()
	if len(f.List(Volume)) != 1 || len(f.List(Snapshot)) != 0 {
		t.Errorf("left: %v, %v", f.List(Volume), f.List(Snapshot))
	}
	f.find("volumes/replaced")
	if f.volume("lost", 8*mib, ID{}).ID == lost.ID {
		t.Error("an empty volume has the lost one's id")
	}
}

func TestSubvolumesThatOthersMadeAreLeftAlone(t *testing.T) {
	f := newFixture(t)
	whole := f.available()
	outer := f.volume("outer", 8*mib, ID{})
	f.inKernel(func(top string) {
		for _, path := range []string{"volumes/stray", "volumes/outer/nested"} {
			pooltest.Run(t, "btrfs", "subvolume", "create", filepath.Join(top, path))
		}
		must(t, os.WriteFile(top+"/volumes/stray/file", make([]byte, 4*mib), 0o600))
	})

	stray := f.find("volumes/stray")
	expectError(t, "taking its name", errorOf(f.CreateVolume(t.Context(), Spec{Name: "stray", Size: SizeRange{Required: mib}})), ErrExists)
	expectError(t, "its record", errorOf(lookup(f.disk.Pool, "catalog/volumes/stray")), syscall.ENOENT)
	expectError(t, "deleting around one", f.Delete(outer.ID), ErrInUse)
	f.reopen()
	if f.find("volumes/stray") != stray || len(f.List(Volume)) != 1 {
		t.Errorf("volumes: %v", f.List(Volume))
	}
	usage, err := f.Usage(outer.ID)
	must(t, err)
	f.expectExactFit(whole - 8*mib - (4*mib - usage.Bytes))
}

func TestUnreadableRecordHarmsOnlyItself(t *testing.T) {
	f := newFixture(t)
	good, bad := f.volume("good", 8*mib, ID{}), f.volume("bad", 8*mib, ID{})
	must(t, f.write(bad.ID, "file", 1, 7))
	original := f.stored("catalog/volumes/bad")
	f.store("catalog/volumes", ".bad.swp", "an editor's")

	for _, text := range []string{
		"", "null", "{}", "\x00\xff", original[:len(original)/2],
		strings.Replace(original, "8388608", "0", 1),
		strings.Replace(original, "8388608", "-1", 1),
		strings.Replace(original, `"token":"`, `"token":"0`, 1),
		strings.Replace(original, `{`, `{"source":"x",`, 1),
		`{"version":2,"size":"8Mi"}`,
	} {
		f.store("catalog/volumes", "bad", text)
		f.load()
		_, err := f.Get(bad.ID)
		if !errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewer) != strings.Contains(text, `"version":2`) {
			t.Errorf("the record %q gives %v", text, err)
		}
		expectError(t, "deleting", f.Delete(bad.ID), ErrDamaged)
		expectError(t, "expanding", errorOf(f.Expand(t.Context(), bad.ID, SizeRange{Required: 9 * mib})), ErrDamaged)
		expectError(t, "creating", errorOf(f.CreateVolume(t.Context(), Spec{Name: "bad"})), ErrExists)
		if got := f.stored("catalog/volumes/bad"); got != text {
			t.Errorf("the record %q became %q", text, got)
		}
		must(t, f.write(good.ID, "file", 1, 1))
	}

	f.store("catalog/volumes", "bad", original)
	f.reopen()
	f.expectFile(bad.ID, "file", 7)
}

func TestExpansionKeepsFieldsOfLaterVersions(t *testing.T) {
	f := newFixture(t)
	volume := f.volume("a", 8*mib, ID{})
	const later = `"later":{"n":18446744073709551615}`
	f.store("catalog/volumes", "a", strings.Replace(f.stored("catalog/volumes/a"), "{", "{"+later+",", 1))
	f.reopen()
	must(t, errorOf(f.Expand(t.Context(), volume.ID, SizeRange{Required: 9 * mib})))
	if got := f.stored("catalog/volumes/a"); !strings.Contains(got, later) || !strings.Contains(got, `"size":9437184`) {
		t.Errorf("the record is %s", got)
	}
}

func TestCatalogThatIsNotUnderstoodIsRefusedUntouched(t *testing.T) {
	f := newFixture(t)
	must(t, errorOf(f.disk.Top().Apply(fscore.Remove{Dir: fscore.RootIno, Name: "snapshots", IsDir: true, Evict: true})))
	for header, want := range map[string]error{`{"version":2}`: ErrNewer, "garbage": ErrDamaged} {
		f.store("catalog", "cowpool.json", header)
		expectError(t, header, errorOf(Open(f.disk.Pool, f.opts)), want)
		expectError(t, "the missing folder", errorOf(lookup(f.disk.Pool, "snapshots")), syscall.ENOENT)
		if got := f.stored(headerPath); got != header {
			t.Errorf("the header became %q", got)
		}
	}
}
