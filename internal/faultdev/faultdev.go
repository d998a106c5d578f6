// Package faultdev makes devices misbehave, for tests: calls fail or stall, and
// the power goes at any chosen moment.
package faultdev

import (
	"slices"
	"sync"

	"github.com/cowpool/cowpool/pkg/devices"
)

// Op is a set of Device methods.
type Op int

// The methods that can be made to misbehave.
const (
	Read Op = 1 << iota
	Write
	Flush
	Discard
)

// Call describes one call to a device.
type Call struct {
	Op             Op
	Device         int // counted from 0, in the order of Wrap
	Offset, Length int64
}

// Covers reports whether the call's range includes the byte at offset.
func (c Call) Covers(offset int64) bool { return c.Offset <= offset && offset < c.Offset+c.Length }

// Injector controls the devices that it has wrapped. The zero value lets every
// call through. It is safe for concurrent use.
type Injector struct {
	mu      sync.Mutex
	paths   []string
	rules   []*rule
	history *History
}

type rule struct {
	ops  Op
	hook func(Call) error
}

// Wrap puts a device under the injector's control. A path that is wrapped again keeps its number.
func (in *Injector) Wrap(dev devices.Device) devices.Device {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !slices.Contains(in.paths, dev.Path()) {
		in.paths = append(in.paths, dev.Path())
	}
	return &device{Device: dev, injector: in, number: slices.Index(in.paths, dev.Path())}
}

// Intercept runs hook before each of these calls, until remove is called. The
// hook may block. If it returns an error, the call fails and does nothing.
func (in *Injector) Intercept(ops Op, hook func(Call) error) (remove func()) {
	r := &rule{ops, hook}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.rules = append(in.rules, r)
	return func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.rules = slices.DeleteFunc(in.rules, func(other *rule) bool { return other == r })
	}
}

// Fail makes these calls fail, until heal is called.
func (in *Injector) Fail(ops Op, err error) (heal func()) {
	return in.Intercept(ops, func(Call) error { return err })
}

// Stall makes these calls wait for release. The channel is closed when the first one arrives.
func (in *Injector) Stall(ops Op) (reached <-chan struct{}, release func()) {
	arrived, released := make(chan struct{}), make(chan struct{})
	announce := sync.OnceFunc(func() { close(arrived) })
	remove := in.Intercept(ops, func(Call) error {
		announce()
		<-released
		return nil
	})
	return arrived, sync.OnceFunc(func() {
		remove()
		close(released)
	})
}

// admit runs the hooks, and returns the history that the call belongs in, if any.
func (in *Injector) admit(call Call) (*History, error) {
	in.mu.Lock()
	rules, history := slices.Clone(in.rules), in.history
	in.mu.Unlock()
	for _, r := range rules {
		if r.ops&call.Op == 0 {
			continue
		}
		if err := r.hook(call); err != nil {
			return nil, err
		}
	}
	return history, nil
}

type device struct {
	devices.Device
	injector *Injector
	number   int
}

func (d *device) Read(p []byte, offset int64) error {
	if _, err := d.injector.admit(Call{Read, d.number, offset, int64(len(p))}); err != nil {
		return err
	}
	return d.Device.Read(p, offset)
}

func (d *device) Write(buffers [][]byte, offset int64) error {
	call := Call{Op: Write, Device: d.number, Offset: offset}
	for _, p := range buffers {
		call.Length += int64(len(p))
	}
	return d.change(call, buffers, func() error { return d.Device.Write(buffers, offset) })
}

func (d *device) Flush() error {
	return d.change(Call{Op: Flush, Device: d.number}, nil, d.Device.Flush)
}

func (d *device) Discard(offset, length int64) error {
	return d.change(Call{Discard, d.number, offset, length}, nil, func() error { return d.Device.Discard(offset, length) })
}

func (d *device) change(call Call, buffers [][]byte, do func() error) error {
	began := d.injector.now()
	history, err := d.injector.admit(call)
	if err != nil {
		return err
	}
	if err := do(); err != nil {
		return err
	}
	if history != nil {
		history.add(event{Call: call, began: began, data: slices.Concat(buffers...)})
	}
	return nil
}
