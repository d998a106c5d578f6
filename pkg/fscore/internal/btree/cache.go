package btree

import (
	"sync"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

const cacheShards = 16

// cache keeps the clean blocks used last, by address.
type cache struct {
	nodeSize uint64
	shards   [cacheShards]shard
}

type shard struct {
	mu      sync.Mutex
	limit   int
	entries map[uint64]*cached
	ring    cached // ring.next is the newest, ring.prev the oldest
}

type cached struct {
	address    uint64
	block      format.Block
	prev, next *cached
}

func newCache(bytes int64, nodeSize int) *cache {
	c := &cache{nodeSize: uint64(nodeSize)}
	for i := range c.shards {
		s := &c.shards[i]
		s.limit = max(1, int(bytes/cacheShards)/nodeSize)
		s.entries = map[uint64]*cached{}
		s.ring.prev, s.ring.next = &s.ring, &s.ring
	}
	return c
}

func (c *cache) lock(address uint64) *shard {
	s := &c.shards[address/c.nodeSize%cacheShards]
	s.mu.Lock()
	return s
}

func (e *cached) unlink() { e.prev.next, e.next.prev = e.next, e.prev }

func (s *shard) pushNewest(e *cached) {
	e.prev, e.next = &s.ring, s.ring.next
	e.prev.next, e.next.prev = e, e
}

func (s *shard) remove(address uint64) {
	if e := s.entries[address]; e != nil {
		e.unlink()
		delete(s.entries, address)
	}
}

func (c *cache) get(address uint64) format.Block {
	s := c.lock(address)
	defer s.mu.Unlock()
	e := s.entries[address]
	if e == nil {
		return nil
	}
	e.unlink()
	s.pushNewest(e)
	return e.block
}

func (c *cache) put(address uint64, block format.Block) {
	s := c.lock(address)
	defer s.mu.Unlock()
	s.remove(address)
	if len(s.entries) >= s.limit {
		s.remove(s.ring.prev.address)
	}
	e := &cached{address: address, block: block}
	s.entries[address] = e
	s.pushNewest(e)
}

func (c *cache) forget(address uint64) {
	s := c.lock(address)
	defer s.mu.Unlock()
	s.remove(address)
}
