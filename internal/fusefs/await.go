package fusefs

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// maxBackground is how many read-aheads and writebacks the kernel queues at a
// time. It holds further ones back until one is answered.
const maxBackground = 32

// tally counts the requests of one kind.
type tally struct {
	inHand atomic.Int32
	begun  atomic.Uint64
}

// count notes that a request was received (+1) or answered (-1).
func (s *session) count(req request, delta int32) {
	var kind *tally
	switch {
	case req.isForget():
		kind = &s.forgets
	case req.isWriteback():
		kind = &s.writebacks
	case req.header().Opcode == opRead:
		s.reads.Add(delta)
		return
	default:
		return
	}
	if kind.inHand.Add(delta); delta > 0 {
		kind.begun.Add(1)
	}
}

// drain waits until the kernel's queue is empty or has moved on by length, and
// then until no request of a kind is in hand. It reports whether it got there.
func (s *session) drain(kind *tally, length uint64, deadline time.Time) bool {
	waitWhile := func(condition func() bool) bool {
		for condition() {
			if s.stopped.Load() || time.Now().After(deadline) {
				return false
			}
			time.Sleep(reliefDelay / 4)
		}
		return true
	}
	start := s.received.Load()
	return waitWhile(func() bool { return s.received.Load()-start < length && s.queued() }) &&
		waitWhile(func() bool { return kind.inHand.Load() > 0 })
}

// awaitForgets waits, for at most patience, until the FORGETs that the kernel
// has queued so far are carried out. It lets a few later requests overtake them.
func (s *session) awaitForgets(patience time.Duration) {
	const overtakers = 32 // the kernel allows 8
	s.drain(&s.forgets, overtakers, time.Now().Add(patience))
}

// awaitWriteback waits, for at most patience, until the kernel is writing no
// mapped page back, and reports whether that came to pass. Each answer may
// release another write, so it needs a round in which there was none.
func (s *session) awaitWriteback(patience time.Duration) bool {
	const longestQueue = 1024 // one request for each waiting thread, and the background
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(reliefDelay / 4) {
		begun, idle := s.writebacks.begun.Load(), s.writebacks.inHand.Load() == 0
		if !s.drain(&s.writebacks, longestQueue, deadline) {
			return false
		}
		if idle && s.writebacks.begun.Load() == begun && s.reads.Load() < maxBackground {
			return true
		}
	}
	return false
}

// queued reports whether the kernel may have a request that nobody has read.
func (s *session) queued() bool {
	fds := [...]unix.PollFd{pollIn(s.fd)}
	_, err := unix.Poll(fds[:], 0)
	return err != nil || fds[0].Revents == unix.POLLIN
}
