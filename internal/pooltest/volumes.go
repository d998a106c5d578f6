package pooltest

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// CreateVolume makes a writable subvolume in the top directory: a clone of source, or empty if that is nil.
func (p *Pool) CreateVolume(name string, source *fscore.Subvolume) *fscore.Subvolume {
	p.t.Helper()
	return p.create(fscore.SubvolumeSpec{Dir: fscore.RootIno, Name: name, Source: source, Mode: 0o755})
}

// Snapshot makes a read-only snapshot in the top directory.
func (p *Pool) Snapshot(name string, source *fscore.Subvolume) *fscore.Subvolume {
	p.t.Helper()
	return p.create(fscore.SubvolumeSpec{Dir: fscore.RootIno, Name: name, Source: source, ReadOnly: true})
}

func (p *Pool) create(spec fscore.SubvolumeSpec) *fscore.Subvolume {
	p.t.Helper()
	s, err := p.Top().CreateSubvolume(spec)
	must(p.t, err)
	return s
}

// Volume finds a subvolume in the top directory.
func (p *Pool) Volume(name string) *fscore.Subvolume {
	p.t.Helper()
	entry, err := p.Top().Lookup(fscore.RootIno, name)
	must(p.t, err)
	s, err := p.Subvolume(entry.Subvolume)
	must(p.t, err)
	return s
}

// DeleteVolume deletes a subvolume from the top directory.
func (p *Pool) DeleteVolume(name string) {
	p.t.Helper()
	must(p.t, p.Top().DeleteSubvolume(fscore.RootIno, name, nil))
}

// DeleteHalfway deletes a subvolume, and closes the pool when the cleaner has
// freed a part of it. The subvolume needs thousands of leaves of its own.
func (p *Pool) DeleteHalfway(name string) {
	p.t.Helper()
	p.Reopen() // so that the cleaner must read what it frees
	var reads atomic.Int64
	underWay := make(chan struct{})
	announce := sync.OnceFunc(func() { close(underWay) })
	defer p.Faults.Intercept(faultdev.Read, func(faultdev.Call) error {
		if reads.Add(1) > 300 {
			announce()
			time.Sleep(2 * time.Millisecond) // Close must win the race with the cleaner
		}
		return nil
	})()
	p.DeleteVolume(name)
	select {
	case <-underWay:
	case <-time.After(time.Minute):
		p.t.Fatalf("the cleaner has read only %d blocks", reads.Load())
	}
	must(p.t, p.Close())
	if !p.HalfDeleted() {
		p.t.Fatal("the closed pool records no deletion that is under way")
	}
}

// HalfDeleted reports whether a subvolume on the disk is partly freed. The pool must be closed.
func (p *Pool) HalfDeleted() bool {
	p.t.Helper()
	return halfDeleted(p.t.Context(), p.Paths)
}
