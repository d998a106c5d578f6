package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/cowpool/cowpool/test/harness"
)

// mounted is a volume and where a pod would see it.
type mounted struct {
	volume *csi.Volume
	dir    string
}

// snapshotTimes are the medians of CreateSnapshot for the two volumes.
type snapshotTimes struct{ full, empty time.Duration }

func (t snapshotTimes) ratio() float64 { return float64(t.full) / float64(t.empty) }

func (t snapshotTimes) String() string {
	return fmt.Sprintf("full %.2f ms / empty %.2f ms = %.2f", t.full.Seconds()*1000, t.empty.Seconds()*1000, t.ratio())
}

// timeSnapshots snapshots both volumes in each round, and swaps who goes first,
// so that both meet the same disk and the same load. The snapshots are deleted
// only at the end, so that the cleaner's work falls into nobody's time.
func timeSnapshots(ctx context.Context, plugin *harness.Plugin, full, empty mounted, rounds int, writeFirst bool) (snapshotTimes, error) {
	volumes := [2]mounted{full, empty}
	var times [2][]time.Duration
	var taken []*csi.Snapshot
	for round := range rounds {
		for turn := range volumes {
			which := (round + turn) % len(volumes)
			if writeFirst {
				if err := os.WriteFile(filepath.Join(volumes[which].dir, "changed"), make([]byte, 4096), 0o644); err != nil {
					return snapshotTimes{}, err
				}
			}
			name := fmt.Sprintf("snapshot-%t-%d-%d", writeFirst, which, round)
			start := time.Now()
			snapshot, err := plugin.Snapshot(ctx, name, volumes[which].volume)
			if err != nil {
				return snapshotTimes{}, err
			}
			times[which] = append(times[which], time.Since(start))
			taken = append(taken, snapshot)
		}
	}
	// btrfs check walks each snapshot in full, so only the last round's stay.
	for _, snapshot := range taken[:len(taken)-len(volumes)] {
		if err := plugin.DeleteSnapshot(ctx, snapshot); err != nil {
			return snapshotTimes{}, err
		}
	}
	return snapshotTimes{full: median(times[0]), empty: median(times[1])}, plugin.AwaitCleaner(ctx)
}

func median(times []time.Duration) time.Duration {
	slices.Sort(times)
	return (times[(len(times)-1)/2] + times[len(times)/2]) / 2
}
