package fscore_test

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// The failure moves through a commit, one call at a time.
func TestFailedCommitTurnsThePoolReadOnly(t *testing.T) {
	t.Parallel()
	for name, op := range map[string]faultdev.Op{"flush": faultdev.Flush, "write": faultdev.Write} {
		t.Run(name, func(t *testing.T) {
			failed := true
			for nth := int64(1); failed && !t.Failed(); nth++ {
				failed = false
				t.Run(fmt.Sprint(nth), func(t *testing.T) {
					if failed = failCommit(t, op, nth); !failed && nth == 1 {
						t.Errorf("Sync made no %s", name)
					}
				})
			}
		})
	}
}

// failCommit fails a commit's calls from the nth on, and reports whether there were that many.
func failCommit(t *testing.T, op faultdev.Op, nth int64) bool {
	p, v := newVolume(t, smallPool())
	old := pooltest.CreateFile(t, v, root, "old", stamp(1, 3*block))
	reclaim(t, p)
	pooltest.CreateFile(t, v, root, "new", stamp(2, 3*block))

	var calls atomic.Int64
	heal := p.Faults.Intercept(op, func(faultdev.Call) error {
		if calls.Add(1) >= nth {
			return syscall.ENOSPC // as under a sparse image; it must not pass for a full pool
		}
		return nil
	})
	err := v.Sync()
	heal()
	if calls.Load() < nth {
		must(t, err)
		return false
	}
	wantErrno(t, err, syscall.EIO)
	if !errors.Is(p.Err(), syscall.ENOSPC) {
		t.Errorf("Err = %v, want the device's error", p.Err())
	}

	// The device works again, but what it lost is unknown.
	allow := forbidWrites(t, p)
	wantErrno(t, v.Sync(), syscall.EIO, syscall.EROFS)
	wantErrno(t, p.Sync(), syscall.EIO, syscall.EROFS)
	wantRefusal(t, v, fscore.Write{Ino: old, Data: []byte("x")}, syscall.EROFS)
	wantFile(t, v, "old", stamp(1, 3*block))
	if p.Close() == nil {
		t.Error("Close hides the failure")
	}
	allow()

	p.CheckAndReopen()
	v = p.Volume("v")
	wantFile(t, v, "old", stamp(1, 3*block))
	pooltest.CreateFile(t, v, root, "later", stamp(3, 3*block))
	wantUsageRight(t, v)
	return true
}

func TestFailedReadsPass(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	pooltest.AddLeaves(t, v, pooltest.Rand(t), "files", 100)
	want, ino := pooltest.ReadTree(t, v), pooltest.Find(t, v, "files/48")
	p.Reopen()
	reclaim(t, p)
	v = p.Volume("v")

	heal := p.Faults.Fail(faultdev.Read, syscall.ENOENT) // which must not pass for a missing file
	_, err := v.Read(ino, 0, make([]byte, block))
	heal()
	wantErrno(t, err, syscall.EIO)
	must(t, p.Err())
	pooltest.SameTree(t, pooltest.ReadTree(t, v), want)
}
