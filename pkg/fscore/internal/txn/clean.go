package txn

import "slices"

// The references that the cleaner changes in one commit: few while somebody
// waits for that commit.
const (
	busyCleaning = 512
	idleCleaning = 16384
)

// clean takes the oldest deleted subvolumes a step further.
func (c *commit) clean() error {
	budget := busyCleaning
	if c.transaction.tidy {
		budget = idleCleaning
	}
	if len(c.drops) > 0 {
		budget = min(budget, c.alloc.CleaningRoom(len(c.cuts) == 0))
	}
	// Blocks that this commit has yet to write cannot be dropped in it.
	ready := len(c.drops) - len(c.deaths)
	for ; ready > 0 && budget > 0; ready-- {
		d, roots := c.drops[0], c.ledger.Roots()
		done, err := c.ledger.StepDrop(d, &budget)
		if err != nil {
			return err
		}
		if d.Damage != nil {
			c.config.Log.Error("a deleted subvolume is damaged: the rest of its space stays in use", "error", d.Damage)
		}
		if done || d.Damage != nil {
			c.drops = slices.Delete(c.drops, 0, 1)
		}
		if !done {
			return roots.Put(d.Key, d.Item.Encode())
		}
		if err := roots.Delete(d.Key); err != nil {
			return err
		}
		if err := roots.Delete(orphanKey(d.Key.ID)); err != nil {
			return err
		}
	}
	return nil
}
