package catalog

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// How long to wait for the data of deleted items to be freed. A claim waits for
// less than the sidecars' shortest timeout; a query, which they send in turn, hardly at all.
const (
	admitWait = 8 * time.Second
	queryWait = time.Second
)

// Capacity is the account that every claim is admitted by, in bytes.
type Capacity struct {
	Claimable uint64 // the pool's capacity times the overcommit factor
	Claimed   uint64 // the sum of the volumes' claims
	Unclaimed uint64 // data that no claim pays for: in snapshots, dead parts of extents, other subvolumes
}

// Available is the largest claim that would be admitted.
func (c Capacity) Available() uint64 {
	return minus(minus(c.Claimable, c.Claimed), c.Unclaimed)
}

func minus(a, b uint64) uint64 { return a - min(a, b) }

// Capacity returns the account as it stands. Nothing can be claimed on a pool that has failed.
func (c *Catalog) Capacity(ctx context.Context) Capacity {
	account := c.measure()
	// Kubernetes asks straight after a deletion, and then not for a minute.
	if account.Unclaimed > 0 {
		c.awaitCleaner(ctx, queryWait)
		account = c.measure()
	}
	if c.writable() != nil {
		account.Claimable = 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	account.Claimed = c.claimed()
	return account
}

// admit raises an entry's claim to size, if the difference is available. A copy
// starts with shared bytes of its source's, which its claim then pays for.
func (c *Catalog) admit(ctx context.Context, e *entry, size, shared uint64) error {
	account, needed, ok := c.tryAdmit(e, size, shared)
	// Refusing would send the claim to another node, for space that is about to come back.
	if !ok && needed <= minus(account.Claimable, account.Claimed) {
		c.awaitCleaner(ctx, admitWait)
		account, needed, ok = c.tryAdmit(e, size, shared)
	}
	if ok {
		return nil
	}
	return fmt.Errorf("%w: %s needs %d more bytes and %d are available (of %d, volumes claim %d, and snapshots and other data hold %d)",
		ErrNoSpace, e, needed, account.Available(), account.Claimable, account.Claimed, account.Unclaimed)
}

func (c *Catalog) tryAdmit(e *entry, size, shared uint64) (account Capacity, needed uint64, ok bool) {
	account = c.measure()
	account.Unclaimed = minus(account.Unclaimed, shared)
	c.mu.Lock()
	defer c.mu.Unlock()
	account.Claimed = c.claimed()
	if needed = size - e.claim; needed > account.Available() {
		return account, needed, false
	}
	e.claim = size
	return account, needed, true
}

// awaitCleaner gives the cleaner some time, if it has work.
func (c *Catalog) awaitCleaner(ctx context.Context, limit time.Duration) {
	if c.pool.Status().DeletedSubvolumes == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	_ = c.pool.Reclaim(ctx) // the caller measures again, however far it got
}

// measure returns the terms that come from the engine: all but Claimed.
func (c *Catalog) measure() Capacity {
	var volumes []*fscore.Subvolume
	c.mu.Lock()
	for _, e := range c.entries {
		if e.key.kind == Volume && e.subvolume != nil {
			volumes = append(volumes, e.subvolume)
		}
	}
	c.mu.Unlock()

	space := c.pool.Space()
	unclaimed := space.DataUsed
	for _, volume := range volumes {
		// The data of a volume that cannot be counted stays unclaimed, which errs on the safe side.
		if usage, err := volume.Usage(); err == nil {
			unclaimed = minus(unclaimed, usage.Bytes)
		}
	}
	return Capacity{Claimable: c.claimable(space), Unclaimed: unclaimed}
}

// claimable stops at the largest size that CSI can express.
func (c *Catalog) claimable(space fscore.Space) uint64 {
	if bytes := float64(space.Capacity) * c.overcommit; bytes < math.MaxInt64 {
		return uint64(bytes)
	}
	return math.MaxInt64
}

// claimed sums the claims. The caller holds c.mu.
func (c *Catalog) claimed() uint64 {
	var sum uint64
	for _, e := range c.entries {
		sum = min(sum+e.claim, math.MaxInt64)
	}
	return sum
}
