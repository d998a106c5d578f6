package fusefs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
)

func captureLog() (*slog.Logger, *strings.Builder) {
	var text strings.Builder
	return slog.New(slog.NewTextHandler(&text, nil)), &text
}

func TestMountLifetime(t *testing.T) {
	r := mounted(t)
	wantEqual(t, "Device", r.device, lstat(t, r.dir).Dev)
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	must(t, err)
	wantWords(t, string(mounts), " - "+FSType+` a\040source,\040with=oddities `)

	file := open(t, r.path("file"), os.O_RDWR|os.O_CREATE)
	wantWords(t, fmt.Sprint(r.try("unmount")), unix.EBUSY.Error())
	must(t, file.Close())

	bind := t.TempDir()
	must(t, unix.Mount(r.dir, bind, "", unix.MS_BIND, ""))
	defer func() { must(t, unix.Unmount(bind, unix.MNT_DETACH)) }()
	r.do("unmount")
	write(t, filepath.Join(bind, "file"), []byte("through the bind"))
	wantEqual(t, "done while a bind remains", r.state().Done, false)
	wantWords(t, fmt.Sprint(r.client.Call("Child.Mount", r.args, new(uint64))), "mounted already")

	r.do("close")
	r.do("close")
	wantError(t, "the bind after Close", os.Mkdir(filepath.Join(bind, "dir"), 0o700), unix.ENOTCONN)
	r.mount()
	wantContents(t, r.path("file"), []byte("through the bind"))

	// Once its own mount has gone, a Server leaves the directory alone.
	must(t, unix.Unmount(r.dir, 0))
	r.do("await done")
	must(t, unix.Mount("other", r.dir, "tmpfs", 0, ""))
	r.do("unmount")
	must(t, unix.Unmount(r.dir, 0))
}

func TestFailedMountLeavesNothing(t *testing.T) {
	r := mounted(t)
	r.unmount()
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", r.child.Process.Pid))
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	write(t, r.path("file"), nil)
	for name, want := range map[string]error{"missing": unix.ENOENT, "file": unix.ENOTDIR} {
		err := r.client.Call("Child.Mount", MountArgs{Dir: r.path(name), Subvolume: "volume"}, new(uint64))
		wantWords(t, fmt.Sprint(err), r.path(name), want.Error())
	}
	r.mount()
	r.unmount()
	wantEqual(t, "open descriptors", descriptors(), before)
}

func TestSlowRequestsHoldUpNobody(t *testing.T) {
	r := mounted(t)
	const clients = 100
	for i := range clients {
		write(t, r.path(fmt.Sprint(i)), []byte("data"))
	}
	// While the clients wait, another does some work. If it could not, the deadline would end the test.
	crowd := func(request string, call func(*os.File) error, release func()) {
		var all sync.WaitGroup
		begun := r.state().Requests[request]
		for i := range clients {
			file := open(t, r.path(fmt.Sprint(i)), os.O_RDWR)
			all.Go(func() { wantError(t, request, errors.Join(call(file), file.Close()), nil) })
		}
		defer all.Wait()
		defer release()
		eventually(t, "all are waiting in "+request, func() bool { return r.state().Requests[request] == begun+clients })
		must(t, os.Mkdir(r.path(request), 0o700))
		wantEqual(t, "entries", len(listFrom(t, r.path(request), 0)), 2)
	}

	r.do("stall flushes")
	crowd("fsync", (*os.File).Sync, func() { r.do("heal") })
	// Nothing tells a reader beforehand that these will be slow.
	r.play(Tricks{Request: "write", Hold: true})
	crowd("write", func(file *os.File) error { _, err := file.WriteString("more"); return err }, func() { r.play(Tricks{}) })

	eventually(t, "one reader is left", func() bool { return r.state().Readers == 1 })
}

func TestRequestMemoryIsBounded(t *testing.T) {
	r := mounted(t)
	const clients, limit = 80, maxRequestMemory/largeBuffer + 1
	r.play(Tricks{Request: "write", Hold: true})
	var all sync.WaitGroup
	data := pattern(1, 64<<10)
	for i := range clients {
		all.Go(func() { wantError(t, "write", os.WriteFile(r.path(fmt.Sprint(i)), data, 0o600), nil) })
	}
	defer all.Wait()
	defer r.play(Tricks{})
	eventually(t, "the memory is taken", func() bool { return r.state().Requests["write"] >= limit-1 })
	time.Sleep(50 * reliefDelay) // a chance to go past the limit
	if got := r.state().Requests["write"]; got > limit {
		t.Errorf("%d large requests are in hand, want at most %d", got, limit)
	}
}

func TestCloseAnswersTheRequestsInHand(t *testing.T) {
	r := mounted(t)
	file := open(t, r.path("file"), os.O_RDWR|os.O_CREATE)
	r.play(Tricks{Request: "write", Delay: 200 * time.Millisecond})
	result := make(chan error)
	go func() {
		_, err := file.WriteString("in time")
		result <- err
	}()
	eventually(t, "the write has begun", func() bool { return r.state().Requests["write"] == 1 })
	r.do("close")
	must(t, <-result)
	r.kill()
	r.start()
	wantContents(t, r.path("file"), []byte("in time"))
}

func TestIdleReadersStopWatching(t *testing.T) {
	r := readers{read: func() {}}
	r.leave(1, false)
	r.resume(1)
	eventually(t, "no inspection is due", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return !r.watching
	})
}

func TestManyClients(t *testing.T) {
	r := mounted(t)
	empty := r.state().Usage
	seed := byte(pooltest.Seed(t))
	var all sync.WaitGroup
	for client := range 8 {
		all.Go(func() {
			for round := range 60 {
				data := pattern(seed+byte(client), 1+round*3000)
				if err := replaceAndVerify(r.path(fmt.Sprint(client)), r.path(fmt.Sprint("shared", round%3)), data, round%10 == 0); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	all.Wait()
	for i := range 3 {
		must(t, os.Remove(r.path(fmt.Sprint("shared", i))))
	}
	eventually(t, "every replaced file is freed", func() bool { return r.state().Usage == empty })
	wantEqual(t, "the log", r.logged(), "")
}

// replaceAndVerify reads its file back past the cache, while others unlink it.
func replaceAndVerify(path, shared string, data []byte, sync bool) error {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|unix.O_DIRECT, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	_, writeErr := file.Write(data)
	renameErr := os.Rename(path, shared)
	_, listErr := os.ReadDir(filepath.Dir(path))
	if sync {
		err = file.Sync()
	}
	got := make([]byte, len(data))
	_, readErr := file.ReadAt(got, 0)
	if err = errors.Join(err, writeErr, renameErr, listErr, readErr); err == nil && string(got) != string(data) {
		err = fmt.Errorf("%s holds other bytes", path)
	}
	return err
}
