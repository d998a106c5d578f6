package catalog

import (
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
)

func TestCallsDuringACommitAreAnsweredAtOnce(t *testing.T) {
	f := newFixture(t)
	source := f.volume("source", 8*mib, ID{})
	before := f.available()
	spec := Spec{Name: "clone", Source: source.ID}

	during := func(change func() error, check func()) {
		reached, release := f.disk.Faults.Stall(faultdev.Flush)
		var running sync.WaitGroup
		running.Go(func() {
			if err := change(); err != nil {
				t.Error(err)
			}
		})
		defer running.Wait()
		defer release()
		<-reached
		check()
	}
	grow := func() error { return errorOf(f.Expand(t.Context(), source.ID, SizeRange{Required: 9 * mib})) }

	during(func() error { return errorOf(f.CreateVolume(t.Context(), spec)) }, func() {
		expectError(t, "the same creation", errorOf(f.CreateVolume(t.Context(), spec)), ErrBusy)
		expectError(t, "deleting the source", f.Delete(source.ID), ErrBusy)
		expectError(t, "expanding the source", grow(), ErrBusy)
		if listed, got := f.List(Volume), f.available(); len(listed) != 1 || got != before-8*mib {
			t.Errorf("%d volumes are listed and %d bytes available; want 1 and %d", len(listed), got, before-8*mib)
		}
	})
	during(grow, func() {
		expectError(t, "the same expansion", grow(), ErrBusy)
		expectError(t, "a snapshot", errorOf(f.CreateSnapshot(t.Context(), spec)), ErrBusy)
	})
	during(func() error { return f.Delete(source.ID) }, func() {
		_, _, err := f.Use(source.ID)
		expectError(t, "staging", err, ErrBusy)
		expectError(t, "the same deletion", f.Delete(source.ID), ErrBusy)
		expectError(t, "taking the name", errorOf(f.CreateVolume(t.Context(), Spec{Name: "source"})), ErrBusy)
	})
}

func TestFailedCommitIsNeverReportedAsDone(t *testing.T) {
	for name, change := range map[string]func(*fixture, ID) error{
		"create": func(f *fixture, id ID) error {
			return errorOf(f.CreateVolume(t.Context(), Spec{Name: "b", Source: id}))
		},
		"expand": func(f *fixture, id ID) error { return errorOf(f.Expand(t.Context(), id, SizeRange{Required: 9 * mib})) },
		"delete": func(f *fixture, id ID) error { return f.Delete(id) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			id := f.volume("a", 8*mib, ID{}).ID
			heal := f.disk.Faults.Fail(faultdev.Flush, syscall.ENOSPC) // a device's own errno is no refusal
			expectError(t, "the call", change(f, id), ErrPoolFailed)
			heal()
			expectError(t, "the repeated call", change(f, id), ErrPoolFailed)
			expectError(t, "repeating an older call", errorOf(f.CreateVolume(t.Context(), Spec{Name: "a"})), ErrPoolFailed)
			if got := f.available(); got != 0 {
				t.Errorf("a failed pool offers %d bytes", got)
			}
			_ = f.disk.Close() // reports the same failure
			f.reopen()
			must(t, change(f, id))
		})
	}
}

// sizes is a catalog's state: each item's size by id.
func sizes(t *testing.T, c *Catalog) map[ID]uint64 {
	t.Helper()
	state := map[ID]uint64{}
	for _, kind := range kinds {
		items := c.List(kind)
		for _, item := range items {
			must(t, item.Problem)
			state[item.ID] = item.Size
		}
		subvolumes, err := c.pool.Top().ReadDir(c.folders[kind].subvolumes, 0, 100)
		if err != nil || len(subvolumes) != len(items) {
			t.Fatalf("%d records for the subvolumes %v (%v)", len(items), subvolumes, err)
		}
	}
	return state
}

func TestPowerCutLeavesEachCallDoneOrUndone(t *testing.T) {
	rng := rand.New(rand.NewPCG(pooltest.Seed(t), 0))
	f := newEmptyPool(t)
	formatted := filepath.Join(t.TempDir(), "formatted")
	pooltest.Run(t, "cp", "--sparse=always", f.disk.Path, formatted)
	history := f.disk.Faults.Record()

	cut := func(at faultdev.Moment, allowed ...map[ID]uint64) {
		t.Run("", func(t *testing.T) {
			after := filepath.Join(t.TempDir(), "after")
			pooltest.Run(t, "cp", "--sparse=always", formatted, after)
			file, err := os.OpenFile(after, os.O_WRONLY, 0)
			must(t, err)
			must(t, errors.Join(history.PowerCut(at, rng, file), file.Close()))
			c, err := Open(pooltest.Open(t, pooltest.Config{}, after).Pool, f.opts)
			must(t, err)
			got := sizes(t, c)
			if !slices.ContainsFunc(allowed, func(state map[ID]uint64) bool { return maps.Equal(state, got) }) {
				t.Errorf("a cut at %d leaves %v, want one of %v", at, got, allowed)
			}
		})
	}
	var volume, snapshot ID
	state := map[ID]uint64{}
	for _, call := range []func(){
		f.load,
		func() { volume = f.volume("a", 8*mib, ID{}).ID },
		func() { snapshot = f.snapshot("a", volume).ID },
		func() { must(t, errorOf(f.Expand(t.Context(), volume, SizeRange{Required: 9 * mib}))) },
		func() { f.volume("b", 8*mib, snapshot) },
		func() { must(t, f.Delete(volume)) },
		func() { must(t, f.Delete(snapshot)) },
	} {
		start, before := history.Now(), state
		call()
		end := history.Now()
		state = sizes(t, f.Catalog)
		for _, at := range history.Flushes() {
			if start <= at && at < end {
				cut(at, before, state)
			}
		}
		cut(end, state)
	}
}
