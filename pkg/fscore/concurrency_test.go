package fscore_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

func TestWorkGoesOnWhileACommitIsStalled(t *testing.T) {
	t.Parallel()
	for name, op := range map[string]faultdev.Op{"flush": faultdev.Flush, "write": faultdev.Write} {
		t.Run(name, func(t *testing.T) {
			p, v := newVolume(t, smallNodes())
			p.CreateVolume("other", nil)
			rng := pooltest.Rand(t)
			pooltest.AddVariety(t, v, rng, "committed")
			r := record(t, p, rng)
			v, other := p.Volume("v"), p.Volume("other")
			file := pooltest.CreateFile(t, v, root, "file", stamp(1, 8*block))
			frozen := pooltest.ReadTree(t, v)

			reached, release := p.Faults.Stall(op)
			defer release()
			synced := inBackground(v.Sync)
			await(t, "the commit", reached)
			watchdog := time.AfterFunc(patience, release)
			pooltest.SameTree(t, pooltest.ReadTree(t, v), frozen)
			pooltest.WriteAt(t, v, file, 0, stamp(2, 8*block))
			pooltest.AddVariety(t, v, rng, "meanwhile")
			pooltest.AddVariety(t, other, rng, "meanwhile")
			wantFile(t, v, "file", stamp(2, 8*block))
			want := pooltest.ReadTree(t, p.Top())
			p.Status()
			if !watchdog.Stop() || len(synced) > 0 {
				t.Fatal("the work waited for the commit, or the commit did not wait for the device")
			}

			// The commit under way is too old for this Sync.
			second := inBackground(v.Sync)
			release()
			must(t, errors.Join(await(t, "the first Sync", synced), await(t, "the second Sync", second)))
			after := pooltest.Open(t, smallNodes(), r.cut(t, r.Now())...)
			pooltest.SameTree(t, pooltest.ReadTree(t, after.Top()).Under("v"), want.Under("v"))
			p.Reopen()
			pooltest.SameTree(t, pooltest.ReadTree(t, p.Top()), want)
		})
	}
}

func TestStalledReadHoldsUpNoOtherVolume(t *testing.T) {
	t.Parallel()
	v := newVictim(t, 3*block)
	v.Reopen()
	slow, other := v.Volume("v"), v.CreateVolume("other", nil)
	reached, resume := make(chan struct{}), make(chan struct{})
	announce, release := sync.OnceFunc(func() { close(reached) }), sync.OnceFunc(func() { close(resume) })
	defer release()
	v.Faults.Intercept(faultdev.Read, func(call faultdev.Call) error {
		if call.Covers(v.copies[0]) || call.Covers(v.copies[1]) {
			announce()
			<-resume
		}
		return nil
	})
	got := make([]byte, len(v.data))
	read := inBackground(func() error { return errorOf(slow.Read(v.ino, 0, got)) })
	await(t, "the read", reached)

	watchdog := time.AfterFunc(patience, release)
	// The read's own blocks are freed meanwhile, and must not be reused under it.
	pooltest.WriteAt(t, slow, v.ino, 0, stamp(9, len(v.data)))
	for i := range 20 {
		name := fmt.Sprint(i)
		pooltest.CreateFile(t, other, root, name, stamp(i, mib))
		must(t, other.Sync())
		wantFile(t, other, name, stamp(i, mib))
	}
	if !watchdog.Stop() {
		t.Fatal("one volume waited for another's read")
	}
	release()
	if err := await(t, "the read", read); err != nil || !bytes.Equal(got, v.data) {
		t.Fatalf("the stalled read gave wrong bytes or %v", err)
	}
}

// counter writes ever higher numbers to two files, always in the same order.
// At any one instant the first holds the second's number, or the next.
type counter struct {
	files [2]fscore.Ino
	done  atomic.Int64 // the last number that both hold
}

const counterSize = 2*block + 1024

func (c *counter) count(s *fscore.Subvolume) error {
	n := c.done.Load() + 1
	for _, ino := range c.files {
		if _, err := s.Apply(fscore.Write{Ino: ino, Data: stamp(int(n), counterSize)}); err != nil {
			return err
		}
	}
	c.done.Store(n)
	return nil
}

// readNumber fails if the file is not from one whole write.
func readNumber(s *fscore.Subvolume, ino fscore.Ino) (int64, error) {
	data := make([]byte, counterSize)
	if _, err := s.Read(ino, 0, data); err != nil {
		return 0, err
	}
	n, err := strconv.Atoi(string(bytes.TrimSpace(data[:16])))
	if err != nil || !bytes.Equal(data, stamp(n, counterSize)) {
		return 0, fmt.Errorf("inode %d is torn: it starts with %q and ends with %q", ino, data[:16], data[counterSize-16:])
	}
	return int64(n), nil
}

func (c *counter) watch(s *fscore.Subvolume) error {
	floor := c.done.Load()
	n, err := readNumber(s, c.files[1])
	if err == nil && n < floor {
		return fmt.Errorf("read %d after %d was written", n, floor)
	}
	return err
}

func churn(s *fscore.Subvolume) error {
	result, err := s.Apply(fscore.Create{Dir: root, Name: "new", Mode: regular})
	if err != nil {
		return err
	}
	return errors.Join(
		errorOf(s.Apply(fscore.Write{Ino: result.Attr.Ino, Data: stamp(0, 16*block)})),
		errorOf(s.Apply(fscore.Rename{Dir: root, Name: "new", NewDir: root, NewName: "old"})),
		errorOf(s.Apply(fscore.Remove{Dir: root, Name: "old", Evict: true})))
}

// crowd runs functions over and over, each in its own goroutine.
type crowd struct {
	t      *testing.T
	ctx    context.Context
	cancel func()
	group  sync.WaitGroup
}

func newCrowd(t *testing.T) *crowd {
	c := &crowd{t: t}
	c.ctx, c.cancel = context.WithCancel(t.Context())
	return c
}

func (c *crowd) repeat(s *fscore.Subvolume, step func(*fscore.Subvolume) error) {
	c.group.Go(func() {
		for c.ctx.Err() == nil {
			if err := step(s); err != nil {
				c.t.Error(err)
				return
			}
			time.Sleep(100 * time.Microsecond) // leaves other tests a share of the processors
		}
	})
}

func (c *crowd) stop() {
	c.cancel()
	c.group.Wait()
}

func TestSnapshotsAreInstantsAmidWriters(t *testing.T) {
	t.Parallel()
	config := smallNodes()
	config.Open.CommitInterval, config.Open.CacheBytes = 5*time.Millisecond, 256<<10
	p, v := newVolume(t, config)
	rng := pooltest.Rand(t)
	pooltest.AddLeaves(t, v, rng, "files", 200)
	counters := make([]counter, 4)
	for i := range counters {
		for j := range 2 {
			counters[i].files[j] = pooltest.CreateFile(t, v, root, fmt.Sprint(i, "-", j), stamp(0, counterSize))
		}
	}
	clone := p.CreateVolume("clone", v)

	workers := newCrowd(t)
	defer workers.stop()
	for i := range counters {
		workers.repeat(v, counters[i].count)
		workers.repeat(v, counters[i].watch)
	}
	workers.repeat(v, churn)
	workers.repeat(clone, churn)
	workers.repeat(clone, (*fscore.Subvolume).Sync)

	var names []string
	trees := map[string]pooltest.Tree{}
	for round := range 20 {
		name := fmt.Sprint("snapshot-", round)
		names, trees[name] = append(names, name), snapshotCounters(t, p, name, v, counters)
		if len(names) > 3 {
			i := rng.IntN(len(names))
			pooltest.SameTree(t, pooltest.ReadTree(t, p.Volume(names[i])), trees[names[i]])
			p.DeleteVolume(names[i])
			names = append(names[:i], names[i+1:]...)
		}
	}
	workers.stop()
	want := pooltest.ReadTree(t, p.Top())
	p.CheckAndReopen()
	pooltest.SameTree(t, pooltest.ReadTree(t, p.Top()), want)
	for _, name := range append(names, "v", "clone") {
		wantUsageRight(t, p.Volume(name))
		p.DeleteVolume(name)
	}
	wantEmpty(t, p)
}

func snapshotCounters(t *testing.T, p *pooltest.Pool, name string, v *fscore.Subvolume, counters []counter) pooltest.Tree {
	t.Helper()
	floors := make([]int64, len(counters))
	for i := range counters {
		floors[i] = counters[i].done.Load()
	}
	snapshot := p.Snapshot(name, v)
	for i := range counters {
		ceiling := counters[i].done.Load() + 1
		first, err := readNumber(snapshot, counters[i].files[0])
		must(t, err)
		second, err := readNumber(snapshot, counters[i].files[1])
		must(t, err)
		if second < floors[i] || first > ceiling || first != second && first != second+1 {
			t.Fatalf("%s holds %d and %d, from a time between %d and %d", name, first, second, floors[i], ceiling)
		}
	}
	wantUsageRight(t, snapshot)
	return pooltest.ReadTree(t, snapshot)
}

func TestDeletingABusySubvolume(t *testing.T) {
	t.Parallel()
	p := pooltest.New(t, smallNodes())
	for range 10 {
		v := p.CreateVolume("v", nil)
		c := &counter{}
		for i := range c.files {
			c.files[i] = pooltest.CreateFile(t, v, root, fmt.Sprint(i), stamp(0, counterSize))
		}
		var ends []<-chan error
		for _, step := range []func(*fscore.Subvolume) error{c.count, c.watch} {
			ends = append(ends, inBackground(func() (err error) {
				for err == nil {
					err = step(v)
				}
				return err
			}))
		}
		must(t, p.Sync())
		p.DeleteVolume("v")
		for _, end := range ends {
			wantErrno(t, await(t, "the subvolume to go stale", end), syscall.ESTALE)
		}
	}
	wantEmpty(t, p)
}
