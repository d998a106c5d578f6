package faultdev

import (
	"bytes"
	"io"
	"math/rand/v2"
	"sync"

	"github.com/cowpool/cowpool/pkg/devices"
)

// Moment is a point in a History: the number of calls that had returned.
type Moment int

// History holds, in memory, every write, discard and flush that succeeded.
type History struct {
	mu     sync.Mutex
	events []event
}

type event struct {
	Call
	began Moment
	data  []byte
}

// Record starts a history of the injector's devices, which must be idle and flushed.
func (in *Injector) Record() *History {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.history = &History{}
	return in.history
}

func (in *Injector) now() Moment {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.history == nil {
		return 0
	}
	return in.history.Now()
}

func (h *History) add(e event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, e)
}

func (h *History) past() []event {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.events
}

// Now returns the present moment.
func (h *History) Now() Moment { return Moment(len(h.past())) }

// Flushes returns the moment before each flush returned, when the most was at stake.
func (h *History) Flushes() []Moment {
	var moments []Moment
	for i, e := range h.past() {
		if e.Op == Flush {
			moments = append(moments, Moment(i))
		}
	}
	return moments
}

// PowerCut makes images of what the devices could hold had the power gone at
// that moment: all that was flushed, and a random share of the other blocks.
// There is one image for each device, holding what that held at Record.
func (h *History) PowerCut(at Moment, rng *rand.Rand, images ...io.WriterAt) error {
	events := h.past()[:at]
	durable := make([]Moment, len(images))
	for _, e := range events {
		if e.Op == Flush { // it vouches only for what had returned when it began
			durable[e.Device] = max(durable[e.Device], e.began)
		}
	}
	// Nearly all and nearly none are the likeliest to show a missing flush.
	share := []float64{0.05, 0.5, 0.95}[rng.IntN(3)]
	undefined := bytes.Repeat([]byte{0xdd}, devices.BlockSize)
	for i, e := range events {
		flushed := Moment(i) < durable[e.Device]
		if flushed && e.Op == Write {
			if _, err := images[e.Device].WriteAt(e.data, e.Offset); err != nil {
				return err
			}
			continue
		}
		for done := int64(0); done < e.Length; done += devices.BlockSize {
			if !flushed && rng.Float64() >= share {
				continue
			}
			block := undefined
			if e.Op == Write {
				block = e.data[done:][:devices.BlockSize]
			}
			if _, err := images[e.Device].WriteAt(block, e.Offset+done); err != nil {
				return err
			}
		}
	}
	return nil
}
