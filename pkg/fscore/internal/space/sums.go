package space

import (
	"slices"

	"github.com/cowpool/cowpool/pkg/fscore/internal/btree"
	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

func sumKey(address uint64) format.Key { return format.NewKey(format.SumsID, format.TypeSums, address) }

// sumRun is an item of the checksum tree: the sums of consecutive sectors.
type sumRun struct {
	Range
	sums []byte
	size int // of one sum
}

// of returns the sums of the run's sectors from start up to end.
func (s sumRun) of(start, end uint64) []byte {
	index := func(address uint64) int { return int(address-s.Start) / format.SectorSize * s.size }
	return s.sums[index(start):index(end)]
}

// lastSumRun returns the last run that starts before end, or an empty one.
func lastSumRun(tree btree.View, size int, end uint64) (sumRun, error) {
	item, _, err := tree.Last(sumKey(0), sumKey(end-1))
	return sumRun{Range{item.Key.Offset, uint64(len(item.Value) / size * format.SectorSize)}, item.Value, size}, err
}

// ReadSums returns the checksums of a range of data from the checksum tree.
func ReadSums(tree btree.View, kind format.SumType, r Range) ([]byte, error) {
	all := sumRun{r, make([]byte, int(r.Length/format.SectorSize)*kind.Size()), kind.Size()}
	for end := r.End(); end > r.Start; {
		run, err := lastSumRun(tree, kind.Size(), end)
		if err != nil {
			return nil, err
		}
		if run.End() < end {
			return nil, format.Corruptf("the data at %d has no checksum", end-format.SectorSize)
		}
		start := max(run.Start, r.Start)
		copy(all.of(start, end), run.of(start, end))
		end = start
	}
	return all.sums, nil
}

// insertSums stores the checksums of new data, continuing the run before it.
func (l *Ledger) insertSums(r Range, sums []byte) error {
	// Stale sums would overlap the new ones; a sound pool has none.
	if err := l.deleteSums(r); err != nil || len(sums) == 0 {
		return err
	}
	size := l.store.Sum.Size()
	// Four runs to a leaf keep both the leaves full and changes cheap.
	longest := ((l.store.NodeSize-format.HeaderSize)/4 - format.ItemSize) / size * size
	before, err := lastSumRun(l.sums.View, size, r.Start)
	if err != nil {
		return err
	}
	address := r.Start
	if before.End() == address && len(before.sums) < longest {
		address, sums = before.Start, slices.Concat(before.sums, sums)
	}
	for part := range slices.Chunk(sums, longest) {
		if err := l.sums.Put(sumKey(address), part); err != nil {
			return err
		}
		address += uint64(len(part) / size * format.SectorSize)
	}
	return nil
}

// deleteSums removes the checksums of a range, cutting the runs at its ends.
func (l *Ledger) deleteSums(r Range) error {
	for {
		run, err := lastSumRun(l.sums.View, l.store.Sum.Size(), r.End())
		if err != nil || run.End() <= r.Start {
			return err
		}
		var tail []byte
		if run.End() > r.End() {
			tail = slices.Clone(run.of(r.End(), run.End()))
		}
		if run.Start < r.Start {
			err = l.sums.Put(sumKey(run.Start), slices.Clone(run.of(run.Start, r.Start)))
		} else {
			err = l.sums.Delete(sumKey(run.Start))
		}
		if err == nil && tail != nil {
			err = l.sums.Insert(sumKey(r.End()), tail)
		}
		if err != nil {
			return err
		}
		l.refsChanged++
	}
}
