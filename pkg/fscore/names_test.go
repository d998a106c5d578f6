package fscore_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// collidingPair is two strings of one length with one CRC32C.
var collidingPair = sync.OnceValue(func() [2]string {
	table, rng, seen := crc32.MakeTable(crc32.Castagnoli), rand.New(rand.NewPCG(1, 1)), map[uint32]string{}
	for {
		name := fmt.Sprintf("%016x", rng.Uint64())
		sum := crc32.Checksum([]byte(name), table)
		if other, ok := seen[sum]; ok && other != name {
			return [2]string{other, name}
		}
		seen[sum] = name
	}
})

// collidingNames returns 1<<doublings names with one hash. A CRC is linear, so
// either half of the pair stands for the other anywhere, whatever the seed.
func collidingNames(doublings int) []string {
	names := []string{""}
	for range doublings {
		var longer []string
		for _, name := range names {
			longer = append(longer, name+collidingPair()[0], name+collidingPair()[1])
		}
		names = longer
	}
	return names
}

func wantNames(t *testing.T, s *fscore.Subvolume, dir fscore.Ino, want map[string]fscore.Ino) {
	t.Helper()
	listed := map[string]fscore.Ino{}
	entries := pooltest.Entries(t, s, dir)
	for _, entry := range entries {
		listed[entry.Name] = entry.Ino
		if found, err := s.Lookup(dir, entry.Name); err != nil || found.Ino != entry.Ino {
			t.Fatalf("%q is listed as inode %d, and found as %d, %v", entry.Name, entry.Ino, found.Ino, err)
		}
	}
	if len(entries) != len(want) || !maps.Equal(listed, want) {
		t.Fatalf("the %d entries are not the %d expected", len(entries), len(want))
	}
}

func TestCollidingNames(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	names, want := collidingNames(3), map[string]fscore.Ino{}
	for _, name := range names[:7] {
		want[name] = pooltest.CreateFile(t, v, root, name, nil)
	}
	wantErrno(t, errorOf(v.Lookup(root, names[7])), syscall.ENOENT)
	wantRefusal(t, v, fscore.Create{Dir: root, Name: names[3], Mode: regular}, syscall.EEXIST)
	wantNames(t, v, root, want)

	for _, name := range []string{names[3], names[0], names[6]} { // from the item's middle and both ends
		pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: name, Evict: true})
		delete(want, name)
		wantNames(t, v, root, want)
	}
	pooltest.Apply(t, v, fscore.Rename{Dir: root, Name: names[1], NewDir: root, NewName: names[7]})
	pooltest.Apply(t, v, fscore.Rename{Dir: root, Name: names[2], NewDir: root, NewName: names[4], Exchange: true})
	want[names[7]], want[names[2]], want[names[4]] = want[names[1]], want[names[4]], want[names[2]]
	delete(want, names[1])
	p.CheckAndReopen()
	wantNames(t, p.Volume("v"), root, want)
}

// All the names with one hash share an item, which cannot outgrow a leaf.
func TestTooManyCollidingNamesAreRefusedCleanly(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	want := map[string]fscore.Ino{"plain": pooltest.CreateFile(t, v, root, "plain", nil)}
	names := collidingNames(6)
	for _, name := range names {
		result, err := v.Apply(fscore.Create{Dir: root, Name: name, Mode: regular})
		if wantErrno(t, err, 0, syscall.EOVERFLOW); err == nil {
			want[name] = result.Attr.Ino
		}
	}
	if len(want) < 30 || len(want) > len(names) {
		t.Fatalf("%d of %d names fitted", len(want)-1, len(names))
	}
	last := names[len(names)-1]
	wantRefusal(t, v, fscore.Link{Ino: want["plain"], Dir: root, Name: last}, syscall.EOVERFLOW)
	wantRefusal(t, v, fscore.Rename{Dir: root, Name: "plain", NewDir: root, NewName: last}, syscall.EOVERFLOW)
	wantErrno(t, errorOf(v.CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: last})), syscall.EOVERFLOW)
	must(t, p.Err())
	wantNames(t, v, root, want)
	wantUsageRight(t, v)
}

func TestCollidingXattrs(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	names, want := collidingNames(2), map[string][]byte{}
	set := func(i, size int) {
		name := "user." + names[i]
		want[name] = bytes.Repeat([]byte{byte(i + 1)}, size)
		pooltest.Apply(t, v, fscore.SetXattr{Ino: root, Name: name, Value: want[name]})
	}
	set(0, 10)
	set(1, 20)
	set(2, 30)
	set(1, 2500)
	set(0, 0)
	wantErrno(t, errorOf(v.Xattr(root, "user."+names[3])), syscall.ENODATA)
	for _, name := range names[2:] { // neither a replacement nor a new one fits beside the large value
		wantRefusal(t, v, fscore.SetXattr{Ino: root, Name: "user." + name, Value: make([]byte, 2500)}, syscall.ENOSPC, syscall.EOVERFLOW)
	}
	pooltest.Apply(t, v, fscore.RemoveXattr{Ino: root, Name: "user." + names[1]})
	delete(want, "user."+names[1])
	wantUsageRight(t, v)
	p.CheckAndReopen()
	if got := pooltest.Xattrs(t, p.Volume("v"), root); !maps.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// One item holds only a few hundred of an inode's names. The rest become extended refs, whose keys collide too.
func TestThousandsOfHardLinksInOneDirectory(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	rng := pooltest.Rand(t)
	ino := pooltest.CreateFile(t, v, root, "first", []byte("shared"))
	names := []string{"first"}
	for i := range 3000 {
		names = append(names, fmt.Sprint("link-", i))
	}
	names = append(names, collidingNames(3)...)
	want := map[string]fscore.Ino{"first": ino}
	for _, name := range names[1:] {
		pooltest.Apply(t, v, fscore.Link{Ino: ino, Dir: root, Name: name})
		want[name] = ino
	}
	p.CheckAndReopen()
	v = p.Volume("v")
	wantNames(t, v, root, want)

	rng.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	for i, name := range names {
		if attr, err := v.Stat(ino); err != nil || int(attr.Nlink) != len(names)-i {
			t.Fatalf("Nlink = %d, %v; want %d", attr.Nlink, err, len(names)-i)
		}
		pooltest.Apply(t, v, fscore.Rename{Dir: root, Name: name, NewDir: root, NewName: "leaving"})
		pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: "leaving", Evict: true})
		if i == len(names)/2 {
			p.CheckAndReopen()
			v = p.Volume("v")
		}
	}
	wantErrno(t, errorOf(v.Stat(ino)), syscall.ESTALE)
	wantUsageRight(t, v)
}

func TestReadDirContinuesAcrossChanges(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	for _, name := range []string{"e", "d", "c", "b", "a"} {
		pooltest.CreateFile(t, v, root, name, nil)
	}
	page, err := v.ReadDir(root, 0, 2)
	must(t, err)
	for _, name := range []string{"d", "b"} { // the entry that the cookie came from, and one ahead
		pooltest.Apply(t, v, fscore.Remove{Dir: root, Name: name, Evict: true})
	}
	p.Reopen()
	v = p.Volume("v")
	pooltest.CreateFile(t, v, root, "new", nil)
	rest, err := v.ReadDir(root, page[len(page)-1].Cookie, 100)
	must(t, err)
	var got []string
	for _, entry := range slices.Concat(page, rest) {
		got = append(got, entry.Name)
	}
	if want := []string{"e", "d", "c", "a", "new"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
