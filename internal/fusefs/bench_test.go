package fusefs

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// BenchmarkIdleMounts reports the resident memory of a mount that nobody uses.
func BenchmarkIdleMounts(b *testing.B) {
	pooltest.NeedFUSE(b)
	top := pooltest.New(b, pooltest.Config{}).Top()
	volumes := make([]*fscore.Subvolume, 200)
	for i := range volumes {
		volumes[i] = newSubvolume(b, top, fmt.Sprint(i))
	}
	var most int
	for b.Loop() {
		before := residentKiB(b)
		var servers []*Server
		for _, volume := range volumes {
			server, err := Mount(b.TempDir(), volume, Options{})
			if err != nil {
				b.Error(err)
				break
			}
			servers = append(servers, server)
		}
		most = max(most, residentKiB(b)-before)
		for _, server := range servers {
			must(b, errors.Join(server.Unmount(), server.Close()))
		}
	}
	b.ReportMetric(float64(most)/float64(len(volumes)), "KiB/mount")
}

func residentKiB(b *testing.B) int {
	b.Helper()
	runtime.GC() // pooled buffers go at the second collection
	debug.FreeOSMemory()
	text, err := os.ReadFile("/proc/self/statm")
	must(b, err)
	var size, pages int
	_, err = fmt.Sscan(string(text), &size, &pages)
	must(b, err)
	return pages * os.Getpagesize() >> 10
}
