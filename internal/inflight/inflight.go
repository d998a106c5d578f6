// Package inflight keeps calls that work on the same thing apart.
package inflight

import (
	"context"
	"sync"
)

// Set is the keys that are held. The zero value is ready, and safe for concurrent use.
type Set[K comparable] struct {
	mu   sync.Mutex
	held map[K]chan struct{} // closed on release
}

// TryHold holds a key until release, unless it is held already.
func (s *Set[K]) TryHold(key K) (release func(), ok bool) {
	release, _ = s.try(key)
	return release, release != nil
}

// Hold waits for a key as long as ctx allows, and holds it until release.
func (s *Set[K]) Hold(ctx context.Context, key K) (release func(), err error) {
	for {
		release, released := s.try(key)
		if release != nil {
			return release, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *Set[K]) try(key K) (release func(), released <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if done, held := s.held[key]; held {
		return nil, done
	}
	if s.held == nil {
		s.held = map[K]chan struct{}{}
	}
	done := make(chan struct{})
	s.held[key] = done
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.held, key)
		close(done)
	}, nil
}
