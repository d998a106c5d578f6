package inflight

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"
)

func TestHeldKeyRefusesOnlyItself(t *testing.T) {
	var s Set[string]
	release, _ := s.TryHold("a")
	if _, ok := s.TryHold("a"); ok {
		t.Error("a key is held twice")
	}
	if _, ok := s.TryHold("b"); !ok {
		t.Error("another key is refused")
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Hold(ctx, "a"); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled wait gives %v", err)
	}
	release()
	if _, ok := s.TryHold("a"); !ok {
		t.Error("a released key is refused")
	}
}

func TestWaitersTakeTurns(t *testing.T) {
	const waiters = 100
	var s Set[int]
	var wg sync.WaitGroup
	count := 0
	for range waiters {
		wg.Go(func() {
			release, err := s.Hold(t.Context(), 1)
			if err != nil {
				t.Error(err)
				return
			}
			defer release()
			seen := count
			runtime.Gosched()
			count = seen + 1
		})
	}
	wg.Wait()
	if count != waiters || len(s.held) != 0 {
		t.Errorf("%d turns were taken, and %d keys are left", count, len(s.held))
	}
}
