package catalog

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

const mib = 1 << 20

var quiet = slog.New(slog.DiscardHandler)

// fixture is a catalog on a pool that is checked when the test ends.
type fixture struct {
	*Catalog

	t    *testing.T
	disk *pooltest.Pool
	opts Options
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := newEmptyPool(t)
	f.load()
	return f
}

// newEmptyPool is a fixture that has no catalog until load.
func newEmptyPool(t *testing.T) *fixture {
	t.Helper()
	options := fscore.Options{CommitInterval: time.Hour, Logger: quiet} // so that only the catalog commits
	return &fixture{t: t, disk: pooltest.New(t, pooltest.Config{Size: 512 * mib, Open: options}), opts: Options{Logger: quiet}}
}

func (f *fixture) load() {
	f.t.Helper()
	var err error
	f.Catalog, err = Open(f.disk.Pool, f.opts)
	must(f.t, err)
}

func (f *fixture) reopen() {
	f.t.Helper()
	f.disk.Reopen()
	f.load()
}

func (f *fixture) volume(name string, size uint64, source ID) Item {
	f.t.Helper()
	item, err := f.CreateVolume(f.t.Context(), Spec{Name: name, Size: SizeRange{Required: size}, Source: source})
	must(f.t, err)
	return item
}

func (f *fixture) snapshot(name string, source ID) Item {
	f.t.Helper()
	item, err := f.CreateSnapshot(f.t.Context(), Spec{Name: name, Source: source})
	must(f.t, err)
	return item
}

func (f *fixture) subvolume(id ID) *fscore.Subvolume {
	f.t.Helper()
	subvolume, release, err := f.Use(id)
	must(f.t, err)
	release()
	return subvolume
}

func (f *fixture) available() uint64 { return f.Capacity(f.t.Context()).Available() }

// write makes or overwrites a file of whole mebibytes, all of one value.
func (f *fixture) write(id ID, name string, mibs int, value byte) error {
	subvolume := f.subvolume(id)
	_, err := subvolume.Apply(fscore.Create{Dir: fscore.RootIno, Name: name, Mode: syscall.S_IFREG | 0o644})
	if err != nil && !errors.Is(err, syscall.EEXIST) {
		return err
	}
	file, err := subvolume.Lookup(fscore.RootIno, name)
	data := bytes.Repeat([]byte{value}, mib)
	for i := 0; i < mibs && err == nil; i++ {
		_, err = subvolume.Apply(fscore.Write{Ino: file.Ino, Offset: uint64(i) * mib, Data: data})
	}
	return err
}

// expectFile checks that a file is one mebibyte of a value.
func (f *fixture) expectFile(id ID, name string, value byte) {
	f.t.Helper()
	subvolume := f.subvolume(id)
	file, err := subvolume.Lookup(fscore.RootIno, name)
	must(f.t, err)
	data := make([]byte, mib+1)
	n, err := subvolume.Read(file.Ino, 0, data)
	must(f.t, err)
	if !bytes.Equal(data[:n], bytes.Repeat([]byte{value}, mib)) {
		f.t.Errorf("%s in %s does not hold 1 MiB of %d", name, id, value)
	}
}

// lookup follows a path from the pool's top level.
func lookup(pool *fscore.Pool, path string) (fscore.Entry, error) {
	found := fscore.Entry{Ino: fscore.RootIno}
	var err error
	for name := range strings.SplitSeq(path, "/") {
		if found, err = pool.Top().Lookup(found.Ino, name); err != nil {
			break
		}
	}
	return found, err
}

func (f *fixture) find(path string) fscore.Entry {
	f.t.Helper()
	found, err := lookup(f.disk.Pool, path)
	must(f.t, err)
	return found
}

func (f *fixture) stored(path string) string {
	f.t.Helper()
	data, err := readFile(f.disk.Top(), f.find(path))
	must(f.t, err)
	return string(data)
}

func (f *fixture) store(dir, name, text string) {
	f.t.Helper()
	_, err := f.disk.Top().Apply(fscore.PutFile{Dir: f.find(dir).Ino, Name: name, Data: []byte(text)})
	must(f.t, err)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t *testing.T, doing string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %q", doing, err, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }
