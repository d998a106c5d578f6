// Bench fills a volume through the real plugin, restarts the plugin, verifies
// every byte, and reports peak memory and snapshot time. "make bench" runs it,
// and docs/performance.md explains it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/test/harness"
)

// The goals, which are set for the default sizes.
const (
	residentGoal = harness.Size(512 << 20)
	ratioGoal    = 2.0
)

func main() {
	largeMiB := flag.Uint("large-mib", 10<<10, "size of the large file, in MiB")
	files := flag.Uint("files", 500_000, "number of small files")
	rounds := flag.Uint("rounds", 51, "snapshots of each volume, for each median")
	seed := flag.Uint64("seed", rand.Uint64(), "seed of the files' contents")
	flag.Parse()
	if *rounds == 0 || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	b := bench{out: os.Stdout, rounds: int(*rounds), workload: workload{seed: *seed, largeSize: int64(*largeMiB) << 20, files: int(*files)}}
	harness.Main(b.run)
}

type bench struct {
	out    io.Writer
	rounds int
	workload
}

// results are what a run measures.
type results struct {
	writerPeak, readerPeak harness.Size
	atRest, afterWrite     snapshotTimes
}

func (b bench) run(ctx context.Context) error {
	if err := harness.NeedSpace(os.TempDir(), b.claim()+256<<20); err != nil {
		return fmt.Errorf("cannot place the image (TMPDIR moves it): %w", err)
	}
	fmt.Fprintf(b.out, "One file of %s and %d small files; seed %d\n\n", harness.Size(b.largeSize), b.files, b.seed)
	config := harness.Config{ImageSize: 2*b.claim() + 2<<30}
	return harness.Run(ctx, config, func(plugin *harness.Plugin) error {
		r, err := b.measure(ctx, plugin)
		if err != nil {
			return err
		}
		b.report(r)
		if err := plugin.Shutdown(); err != nil {
			return err
		}
		fmt.Fprintln(b.out, "\nbtrfs check, in both modes:")
		verdict, err := pooltest.Verify(ctx, plugin.Devices[0])
		fmt.Fprint(b.out, verdict)
		return err
	})
}

func (b bench) measure(ctx context.Context, plugin *harness.Plugin) (r results, err error) {
	full, err := createMounted(ctx, plugin, "full", b.claim())
	if err != nil {
		return r, err
	}
	if err := b.timed(ctx, "write", full.dir, b.writeLarge, b.writeSmall); err != nil {
		return r, err
	}
	if err := plugin.Unmount(ctx, full.volume); err != nil {
		return r, err
	}
	if r.writerPeak, err = plugin.PeakResident(); err != nil {
		return r, err
	}

	// A new process and a new mount: neither the engine nor the kernel has the files cached.
	if err := plugin.Restart(ctx); err != nil {
		return r, err
	}
	if full.dir, err = plugin.Mount(ctx, full.volume); err != nil {
		return r, err
	}
	if err := b.timed(ctx, "verify", full.dir, b.verifyLarge, b.verifySmall); err != nil {
		return r, err
	}

	empty, err := createMounted(ctx, plugin, "empty", 16<<20)
	if err != nil {
		return r, err
	}
	if r.atRest, err = timeSnapshots(ctx, plugin, full, empty, b.rounds, false); err != nil {
		return r, err
	}
	if r.afterWrite, err = timeSnapshots(ctx, plugin, full, empty, b.rounds, true); err != nil {
		return r, err
	}
	err = errors.Join(plugin.Unmount(ctx, full.volume), plugin.Unmount(ctx, empty.volume))
	if err == nil {
		r.readerPeak, err = plugin.PeakResident()
	}
	return r, err
}

func createMounted(ctx context.Context, plugin *harness.Plugin, name string, size int64) (m mounted, err error) {
	if m.volume, err = plugin.CreateVolume(ctx, name, size); err == nil {
		m.dir, err = plugin.Mount(ctx, m.volume)
	}
	return m, err
}

// timed makes one pass over the large file and one over the small ones, and prints their rates.
func (b bench) timed(ctx context.Context, verb, dir string, large, small func(context.Context, string) error) error {
	for _, pass := range []struct {
		what, unit string
		amount     float64
		do         func(context.Context, string) error
	}{
		{"the large file", "MiB/s", float64(b.largeSize) / (1 << 20), large},
		{"the small files", "files/s", float64(b.files), small},
	} {
		start := time.Now()
		if err := pass.do(ctx, dir); err != nil {
			return fmt.Errorf("%s %s: %w", verb, pass.what, err)
		}
		seconds := time.Since(start).Seconds()
		fmt.Fprintf(b.out, "%-24s %7.1f s %8.0f %s\n", verb+" "+pass.what, seconds, pass.amount/seconds, pass.unit)
	}
	return nil
}

func (b bench) report(r results) {
	verdict := map[bool]string{true: "met", false: "MISSED"}
	fmt.Fprintf(b.out, "\nPeak resident memory (goal: under %s, %s)\n", residentGoal, verdict[max(r.writerPeak, r.readerPeak) < residentGoal])
	fmt.Fprintf(b.out, "  the plugin that wrote  %s\n", r.writerPeak)
	fmt.Fprintf(b.out, "  the plugin that read   %s\n", r.readerPeak)
	fmt.Fprintf(b.out, "CreateSnapshot, median of %d (goal: at most %.0f at rest, %s)\n", b.rounds, ratioGoal, verdict[r.atRest.ratio() <= ratioGoal])
	fmt.Fprintf(b.out, "  at rest                %s\n", r.atRest)
	fmt.Fprintf(b.out, "  after a 4 KiB write    %s\n", r.afterWrite)
}
