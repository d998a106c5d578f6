package catalog

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/pkg/fscore"
)

func TestItemsComeBackAsTheyWereMade(t *testing.T) {
	f := newFixture(t)
	var made []Item
	for _, name := range []string{"plain", "..", ".", "a/b", "a%2Fb", "nul\x00", "日本語", strings.Repeat("\xff", 128), strings.Repeat("x", 128)} {
		volume, err := f.CreateVolume(t.Context(), Spec{
			Name: name, Size: SizeRange{Required: mib + 1},
			Parameters: map[string]string{"pool": "default"}, Owner: Owner{Namespace: "shop", Name: "db"},
		})
		must(t, err)
		made = append(made, volume, f.snapshot(name, volume.ID))
	}
	f.reopen()
	for _, want := range made {
		if got, err := f.Get(want.ID); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v\nwant %+v", got, err, want)
		}
		if len(want.ID.String()) != 85 || want.ID.Pool() != f.disk.Status().UUID {
			t.Errorf("the id %s is not 85 bytes that lead to the pool", want.ID)
		}
	}
	if n := len(f.List(Volume)) + len(f.List(Snapshot)); n != len(made) {
		t.Errorf("%d items are listed, want %d", n, len(made))
	}
	for _, name := range []string{"", strings.Repeat("x", 129)} {
		expectError(t, "a bad name", errorOf(f.CreateVolume(t.Context(), Spec{Name: name})), ErrInvalid)
	}
	huge := Spec{Name: "huge", Parameters: map[string]string{"a": strings.Repeat("x", 4000)}}
	expectError(t, "a record too long", errorOf(f.CreateVolume(t.Context(), huge)), ErrInvalid)
}

func TestRepeatedCreation(t *testing.T) {
	f := newFixture(t)
	source := f.volume("source", 8*mib, ID{})
	clone := f.volume("clone", 16*mib, source.ID)
	must(t, f.Delete(source.ID))
	f.reopen()

	for _, size := range []SizeRange{{}, {Required: 16 * mib, Limit: 16 * mib}, {Required: mib}} {
		if again, err := f.CreateVolume(t.Context(), Spec{Name: "clone", Size: size, Source: source.ID}); err != nil || again.ID != clone.ID {
			t.Errorf("size %v: got %s, %v; want %s", size, again.ID, err, clone.ID)
		}
	}
	for what, spec := range map[string]Spec{
		"larger":           {Size: SizeRange{Required: 17 * mib}, Source: source.ID},
		"smaller":          {Size: SizeRange{Limit: 15 * mib}, Source: source.ID},
		"no source":        {},
		"other parameters": {Source: source.ID, Parameters: map[string]string{"a": "b"}},
	} {
		spec.Name = "clone"
		expectError(t, what, errorOf(f.CreateVolume(t.Context(), spec)), ErrExists)
	}
}

func TestNameThatReturnsGetsANewID(t *testing.T) {
	f := newFixture(t)
	old := f.volume("a", 8*mib, ID{})
	oldSnapshot := f.snapshot("a", old.ID)
	must(t, f.write(old.ID, "old", 1, 1))
	must(t, f.Delete(old.ID))
	must(t, f.Delete(oldSnapshot.ID))

	volume := f.volume("a", 8*mib, ID{})
	must(t, f.write(volume.ID, "new", 1, 2))
	snapshot := f.snapshot("a", volume.ID)
	if volume.ID == old.ID || snapshot.ID == oldSnapshot.ID {
		t.Fatal("an id was used twice")
	}
	must(t, f.Delete(old.ID))
	must(t, f.Delete(oldSnapshot.ID))
	expectError(t, "the old id", errorOf(f.Get(old.ID)), ErrNotFound)
	expectError(t, "the old file", errorOf(f.subvolume(volume.ID).Lookup(fscore.RootIno, "old")), syscall.ENOENT)

	f.reopen()
	f.expectFile(volume.ID, "new", 2)
	f.expectFile(snapshot.ID, "new", 2)
	must(t, f.Delete(volume.ID))
	for _, path := range []string{"volumes/a", "catalog/volumes/a"} {
		expectError(t, path, errorOf(lookup(f.disk.Pool, path)), syscall.ENOENT)
	}
}

func permutations(n int) [][]int {
	if n == 0 {
		return [][]int{nil}
	}
	var all [][]int
	for _, shorter := range permutations(n - 1) {
		for at := range n {
			all = append(all, slices.Insert(slices.Clone(shorter), at, n-1))
		}
	}
	return all
}

func TestRelativesSurviveDeletionInEveryOrder(t *testing.T) {
	f := newFixture(t)
	empty := f.available()
	for _, order := range permutations(4) {
		source := f.volume("source", 8*mib, ID{})
		must(t, f.write(source.ID, "shared", 1, 9))
		must(t, f.write(source.ID, "own", 1, 1))
		snapshot := f.snapshot("snapshot", source.ID)
		restored := f.volume("restored", 8*mib, snapshot.ID)
		clone := f.volume("clone", 8*mib, restored.ID)

		family := []ID{source.ID, snapshot.ID, restored.ID, clone.ID}
		for i, id := range family {
			if id.Kind() == Volume {
				must(t, f.write(id, "own", 1, byte(i)))
			}
		}
		for step, victim := range order {
			must(t, f.Delete(family[victim]))
			must(t, f.disk.Reclaim(t.Context()))
			for _, i := range order[step+1:] {
				f.expectFile(family[i], "shared", 9)
				f.expectFile(family[i], "own", byte(i))
			}
		}
		if got, used := f.available(), f.disk.Space().DataUsed; got != empty || used != 0 {
			t.Fatalf("order %v leaves %d of %d bytes available, and %d used", order, got, empty, used)
		}
	}
}

func TestEveryVolumeHasItsLimit(t *testing.T) {
	f := newFixture(t)
	fresh := f.volume("fresh", 4*mib, ID{})
	must(t, f.write(fresh.ID, "inherited", 2, 1))
	snapshot := f.snapshot("snapshot", fresh.ID)
	expanded, err := f.Expand(t.Context(), f.volume("expanded", 4*mib, fresh.ID).ID, SizeRange{Required: 9 * mib})
	must(t, err)
	sizes := map[ID]int{
		fresh.ID:                                    4,
		f.volume("clone", 0, fresh.ID).ID:           4,
		f.volume("larger", 6*mib, fresh.ID).ID:      6,
		f.volume("restored", 7*mib, snapshot.ID).ID: 7,
		expanded.ID:                                 9,
	}
	for round := range 2 {
		for id, size := range sizes {
			if usage, err := f.Usage(id); err != nil || usage.Limit != uint64(size)*mib {
				t.Errorf("round %d: the limit is %d (%v), want %d MiB", round, usage.Limit, err, size)
			}
			// The inherited file takes 2 MiB, and names and inodes a little of the rest.
			must(t, f.write(id, "more", size-3, 2))
			expectError(t, fmt.Sprint("filling in round ", round), f.write(id, "more", size-2, 2), syscall.ENOSPC)
		}
		f.reopen()
	}
	expectError(t, "writing to a snapshot", f.write(snapshot.ID, "more", 1, 2), syscall.EROFS)
}

func TestChosenSize(t *testing.T) {
	for _, c := range []struct {
		asked        SizeRange
		source, want uint64 // want 0: refused
	}{
		{SizeRange{}, 0, DefaultSize},
		{SizeRange{Limit: 5 * mib}, 0, 5 * mib},
		{SizeRange{Required: 1e9}, 0, 1e9},
		{SizeRange{Required: 1}, 0, MinSize},
		{SizeRange{Required: 1, Limit: 8192}, 0, 8192},
		{SizeRange{}, 3 * mib, 3 * mib},
		{SizeRange{Required: 1}, MinSize, MinSize},
		{SizeRange{Required: 4 * mib}, 3 * mib, 4 * mib},
		{SizeRange{Required: 2 * mib, Limit: 9 * mib}, 3 * mib, 3 * mib},
		{SizeRange{Required: 2 * mib}, 3 * mib, 0},
		{SizeRange{Limit: 2 * mib}, 3 * mib, 0},
	} {
		got, err := c.asked.choose(c.source)
		if got != c.want || errors.Is(err, ErrSize) != (c.want == 0) {
			t.Errorf("%+v from %d: got %d, %v; want %d", c.asked, c.source, got, err, c.want)
		}
	}
}

func TestVolumeInUseCannotBeDeleted(t *testing.T) {
	f := newFixture(t)
	volume := f.volume("a", 8*mib, ID{})
	_, first, err := f.Use(volume.ID)
	must(t, err)
	_, second, err := f.Use(volume.ID)
	must(t, err)
	first()
	first()
	expectError(t, "deleting", f.Delete(volume.ID), ErrInUse)
	second()
	must(t, f.Delete(volume.ID))
	expectError(t, "using", errorOf(f.Get(volume.ID)), ErrNotFound)
}
