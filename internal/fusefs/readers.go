package fusefs

import (
	"sync"
	"time"
)

const (
	// reliefDelay is about the longest that one request holds up the next.
	reliefDelay = time.Millisecond
	// maxRequestMemory bounds a mount's requests in hand: some 1,600 fsyncs, or 64
	// of the longest reads and writes. Further ones wait in the kernel.
	maxRequestMemory = 64 << 20
)

// readers decides how many goroutines serve a mount.
//
// At most one is at the post, where it waits for a request. It leaves the post
// to answer and normally finds it still vacant afterwards, so a program that
// makes one call after another is served by one thread, the fastest way. If the
// request is a slow one, a new reader takes the post, and the old one ends when
// it has answered. A reader that sees the connection end keeps the post, so that
// no other starts.
type readers struct {
	read func() // runs a reader, which starts at the post
	all  sync.WaitGroup

	mu       sync.Mutex
	vacant   bool
	memory   int         // held by the requests in hand
	active   bool        // a request came since the last inspection
	watching bool        // an inspection is due; never on an idle mount
	timer    *time.Timer // runs inspect
}

// run returns when the last reader has ended.
func (r *readers) run() {
	r.all.Go(r.read)
	r.all.Wait()
}

// leave gives up the post to answer a request. If that is known to be slow, the
// relief comes at once.
func (r *readers) leave(memory int, slow bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.vacant, r.active = true, true
	r.memory += memory
	switch {
	case slow:
		r.relieve()
	case !r.watching:
		r.watch()
	}
}

// resume reports whether a reader that has answered gets the post back.
func (r *readers) resume(memory int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.memory -= memory
	return r.fill()
}

// inspect runs at intervals while requests come. That is much cheaper than a
// timer for each request.
func (r *readers) inspect() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.relieve()
	r.watching = false
	if r.active {
		r.active = false
		r.watch()
	}
}

func (r *readers) watch() {
	r.watching = true
	if r.timer == nil {
		r.timer = time.AfterFunc(reliefDelay, r.inspect)
		return
	}
	r.timer.Reset(reliefDelay)
}

// relieve fills a vacant post. A vacancy means that a reader is answering, so
// run has not returned.
func (r *readers) relieve() {
	if r.fill() {
		r.all.Go(r.read)
	}
}

func (r *readers) fill() bool {
	if !r.vacant || r.memory >= maxRequestMemory {
		return false
	}
	r.vacant = false
	return true
}
