package chunk

import (
	"errors"
	"fmt"
	"math/bits"
	"sync"
)

// Read fills p from a logical address. It reads p in pieces of unit bytes as
// far as the copies go: check judges the piece at each offset of p, and a piece
// that is unreadable or refused is taken from the next copy.
func (m *Map) Read(p []byte, address uint64, unit int, check func(offset int) error) error {
	c, err := m.find(address, uint64(len(p)))
	if err != nil {
		return err
	}
	first, physical := m.locate(c, address, 0)
	firstErr := first.dev.Read(p, physical)
	for offset := 0; offset < len(p); offset += unit {
		var failures []error
		for copyIndex := 0; ; copyIndex++ {
			if copyIndex == len(c.Stripes) {
				return errors.Join(failures...)
			}
			b, physical := m.locate(c, address+uint64(offset), copyIndex)
			err = nil
			// One bad sector fails a whole transfer, so its neighbours get a read of their own.
			if copyIndex > 0 || firstErr != nil {
				err = b.dev.Read(p[offset:offset+unit], physical)
			}
			if err == nil {
				err = check(offset)
			}
			if err == nil {
				break
			}
			failures = append(failures, fmt.Errorf("%q at %d: %w", b.dev.Path(), physical, err))
			m.noteBadCopy(failures[len(failures)-1])
		}
	}
	return nil
}

// noteBadCopy logs ever more rarely, so that a dying disk cannot flood the log.
func (m *Map) noteBadCopy(err error) {
	if count := m.badCopies.Add(1); count <= 16 || bits.OnesCount64(count) == 1 {
		m.log.Warn("a copy is unreadable or damaged", "error", err, "count", count)
	}
}

// BadCopies counts the copies that Read had to pass over.
func (m *Map) BadCopies() uint64 { return m.badCopies.Load() }

// Batch gathers writes, and joins those that are neighbours into one transfer.
// The buffers must stay unchanged until Write returns.
type Batch struct {
	runs []run
	size int
}

type run struct {
	address, length uint64
	buffers         [][]byte
}

// Size is the number of bytes gathered.
func (b *Batch) Size() int { return b.size }

// Add queues buffers that lie one after another from address, in one chunk.
func (m *Map) Add(b *Batch, address uint64, buffers ...[]byte) {
	var length uint64
	for _, p := range buffers {
		length += uint64(len(p))
	}
	b.size += int(length)
	if len(b.runs) > 0 {
		if last := &b.runs[len(b.runs)-1]; last.address+last.length == address {
			if _, err := m.find(last.address, last.length+length); err == nil {
				last.length += length
				last.buffers = append(last.buffers, buffers...)
				return
			}
		}
	}
	b.runs = append(b.runs, run{address, length, buffers[:len(buffers):len(buffers)]})
}

// writesInFlight bounds the transfers of one batch that run together.
const writesInFlight = 8

// Write stores every copy of a batch, and empties it. Nothing is durable until
// Flush.
func (m *Map) Write(batch *Batch) error {
	runs := batch.runs
	*batch = Batch{}
	var writes []func() error
	for _, r := range runs {
		c, err := m.find(r.address, r.length)
		if err != nil {
			return err
		}
		for copyIndex := range c.Stripes {
			b, physical := m.locate(c, r.address, copyIndex)
			writes = append(writes, func() error { return b.write(r.buffers, physical) })
		}
	}
	return together(len(writes), func(i int) error { return writes[i]() })
}

func (b *member) write(buffers [][]byte, physical int64) error {
	if err := b.dev.Write(buffers, physical); err != nil {
		return fmt.Errorf("writing %q at %d: %w", b.dev.Path(), physical, err)
	}
	return nil
}

// Flush makes every finished write durable, on all devices.
func (m *Map) Flush() error {
	return together(len(m.members), func(i int) error {
		if err := m.members[i].dev.Flush(); err != nil {
			return fmt.Errorf("flushing %q: %w", m.members[i].dev.Path(), err)
		}
		return nil
	})
}

// together runs job for 0 to count-1, several at a time, and waits for all.
func together(count int, job func(i int) error) error {
	workers := min(count, writesInFlight)
	errs := make([]error, workers)
	work := func(worker int) {
		for i := worker; i < count && errs[worker] == nil; i += workers {
			errs[worker] = job(i)
		}
	}
	var group sync.WaitGroup
	for worker := 1; worker < workers; worker++ {
		group.Go(func() { work(worker) })
	}
	work(0)
	group.Wait()
	return errors.Join(errs...)
}
