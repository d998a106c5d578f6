package catalog

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cowpool/cowpool/internal/faultdev"
)

func TestBurstIsAdmittedUpToTheCapacityAndNoFurther(t *testing.T) {
	const calls, fitting = 40, 7
	f := newFixture(t)
	source := f.volume("source", mib, ID{})
	snapshot := f.snapshot("snapshot", source.ID)
	var small []ID
	for i := range calls / 4 {
		small = append(small, f.volume(fmt.Sprint("small", i), mib, ID{}).ID)
	}
	before := f.available()
	share := before / fitting

	var admitted atomic.Uint64
	var burst sync.WaitGroup
	for i := range calls {
		burst.Go(func() {
			var err error
			if way := i % 4; way == 3 {
				_, err = f.Expand(t.Context(), small[i/4], SizeRange{Required: mib + share})
			} else {
				from := []ID{{}, source.ID, snapshot.ID}[way]
				_, err = f.CreateVolume(t.Context(), Spec{Name: fmt.Sprint(i), Size: SizeRange{Required: share}, Source: from})
			}
			if err == nil {
				admitted.Add(1)
			} else if !errors.Is(err, ErrNoSpace) {
				t.Error(err)
			}
		})
	}
	burst.Wait()
	if admitted.Load() != fitting {
		t.Errorf("%d claims were admitted, want %d", admitted.Load(), fitting)
	}
	for range 2 {
		if got, want := f.available(), before-fitting*share; got != want {
			t.Errorf("%d bytes are available, want %d", got, want)
		}
		f.reopen()
	}
}

// expectExactFit shows that admission agrees with Capacity to the byte.
func (f *fixture) expectExactFit(want uint64) {
	f.t.Helper()
	if got := f.available(); got != want {
		f.t.Fatalf("%d bytes are available, want %d", got, want)
	}
	tooMuch := Spec{Name: "fit", Size: SizeRange{Required: want + 1}}
	expectError(f.t, "one byte too many", errorOf(f.CreateVolume(f.t.Context(), tooMuch)), ErrNoSpace)
	must(f.t, f.Delete(f.volume("fit", want, ID{}).ID))
}

func TestSnapshotsAreChargedToThePoolAndNotTheClaim(t *testing.T) {
	f := newFixture(t)
	capacity := f.disk.Space().Capacity
	f.expectExactFit(capacity)

	volume := f.volume("a", 9*mib, ID{})
	var snapshots []ID
	for round := range 3 {
		must(t, f.write(volume.ID, "file", 8, byte(round)))
		snapshots = append(snapshots, f.snapshot(fmt.Sprint(round), volume.ID).ID)
	}
	usage, err := f.Usage(volume.ID)
	must(t, err)
	if usage.Bytes < 8*mib || usage.Bytes > 8*mib+4096 {
		t.Errorf("the volume is charged %d bytes for a file of 8 MiB", usage.Bytes)
	}
	f.expectExactFit(capacity - 9*mib - (24*mib - usage.Bytes))

	for _, id := range snapshots {
		must(t, f.Delete(id))
	}
	must(t, f.disk.Reclaim(t.Context()))
	f.expectExactFit(capacity - 9*mib)
}

func TestDeletedDataDelaysTheNextClaimInsteadOfRefusingIt(t *testing.T) {
	f := newFixture(t)
	everything := f.available()
	volume := f.volume("a", everything, ID{})
	must(t, f.write(volume.ID, "file", 16, 1))
	f.reopen()
	// With a cold cache and slow reads, the claim comes before the cleaner is done.
	defer f.disk.Faults.Intercept(faultdev.Read, func(faultdev.Call) error {
		time.Sleep(20 * time.Millisecond)
		return nil
	})()
	must(t, f.Delete(volume.ID))
	f.volume("b", everything, ID{})
}

func TestOvercommit(t *testing.T) {
	f := newFixture(t)
	capacity := f.disk.Space().Capacity
	for factor, want := range map[float64]uint64{0.5: capacity / 2, 3: 3 * capacity, 1e30: math.MaxInt64} {
		f.opts.Overcommit = factor
		f.load()
		f.expectExactFit(want)
	}

	// Lowering the factor takes nothing from the volumes that exist.
	f.opts.Overcommit = 3
	f.load()
	thin := f.volume("thin", 2*capacity, ID{})
	f.opts.Overcommit = 1
	f.reopen()
	if got := f.available(); got != 0 {
		t.Errorf("an overcommitted pool offers %d bytes", got)
	}
	must(t, f.write(thin.ID, "file", 1, 1))

	for _, factor := range []float64{0, -1, math.NaN(), math.Inf(1)} {
		if CheckOvercommit(factor) == nil {
			t.Errorf("the factor %v is accepted", factor)
		}
	}
}

func TestExpansion(t *testing.T) {
	f := newFixture(t)
	capacity := f.available()
	volume := f.volume("a", 8*mib, ID{})
	f.volume("b", 8*mib, ID{})
	expand := func(size uint64) (Item, error) { return f.Expand(t.Context(), volume.ID, SizeRange{Required: size}) }

	expectError(t, "past the pool", errorOf(expand(capacity+1)), ErrSize)
	expectError(t, "past the room", errorOf(expand(capacity-8*mib+1)), ErrNoSpace)
	f.expectExactFit(capacity - 16*mib)
	for _, size := range []uint64{capacity - 8*mib, capacity - 8*mib, mib} {
		if item, err := expand(size); err != nil || item.Size != capacity-8*mib {
			t.Errorf("expanding to %d gives %d, %v", size, item.Size, err)
		}
	}
	if got := f.available(); got != 0 {
		t.Errorf("%d bytes are still available", got)
	}
}

func TestRestoreIsNotChargedTwiceForItsSnapshotsData(t *testing.T) {
	f := newFixture(t)
	everything := f.available()
	volume := f.volume("a", everything, ID{})
	must(t, f.write(volume.ID, "file", 16, 1))
	snapshot := f.snapshot("snapshot", volume.ID)
	must(t, f.Delete(volume.ID))
	tooMuch := Spec{Name: "b", Size: SizeRange{Required: everything + 1}, Source: snapshot.ID}
	expectError(t, "one byte too many", errorOf(f.CreateVolume(t.Context(), tooMuch)), ErrNoSpace)
	f.volume("b", everything, snapshot.ID)
}
