package fusefs

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/rpc"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// A process must not use its own mounts. So the tests are the clients, and the
// test binary runs again as the server, with this variable naming its image.
const imageVariable = "COWPOOL_TEST_SERVE"

func TestMain(m *testing.M) {
	image := os.Getenv(imageVariable)
	if image == "" {
		os.Exit(m.Run())
	}
	if err := runChild(image); err != nil {
		fmt.Fprintln(os.Stderr, "server:", err)
		os.Exit(1)
	}
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

func runChild(image string) error {
	file, err := devices.Open(image, devices.OpenOptions{})
	if err != nil {
		return err
	}
	c := &Child{counts: map[string]int{}}
	// With no timed commits, nothing becomes durable by luck.
	c.pool, err = fscore.Open([]devices.Device{c.faults.Wrap(file)}, fscore.Options{CommitInterval: time.Hour})
	if err != nil {
		return err
	}
	if err := rpc.Register(c); err != nil {
		return err
	}
	rpc.ServeConn(pipes{os.Stdin, os.Stdout})
	if c.server != nil {
		err = c.server.Close()
	}
	return errors.Join(err, c.pool.Close(), file.Close())
}

// Child is what a test can ask of its server process.
type Child struct {
	pool   *fscore.Pool
	faults faultdev.Injector
	root   *fscore.Subvolume
	server *Server
	heal   func()

	mu     sync.Mutex
	tricks Tricks
	counts map[string]int
}

type MountArgs struct {
	Dir, Subvolume                              string
	ReadOnly, Nested, AllowDevices, AllowSetuid bool
}

func (c *Child) Mount(args MountArgs, device *uint64) error {
	root := c.pool.Top()
	if args.Subvolume != "" {
		entry, err := root.Lookup(fscore.RootIno, args.Subvolume)
		if err != nil {
			return err
		}
		if root, err = c.pool.Subvolume(entry.Subvolume); err != nil {
			return err
		}
	}
	opts := Options{
		ReadOnly: args.ReadOnly, Nested: args.Nested, AllowDevices: args.AllowDevices, AllowSetuid: args.AllowSetuid,
		Source: "a source, with=oddities",
	}
	server, err := mount(args.Dir, root, opts, func(fs *filesystem) fuse.RawFileSystem { return spy{fs, c} })
	if err != nil {
		return err
	}
	c.root, c.server, *device = root, server, server.Device()
	return nil
}

// Do runs a command that takes and returns nothing.
func (c *Child) Do(command string, _ *bool) error {
	switch command {
	case "unmount":
		return c.server.Unmount()
	case "close":
		return c.server.Close()
	case "await done":
		<-c.server.Done()
	case "stall flushes":
		_, c.heal = c.faults.Stall(faultdev.Flush)
	case "fail flushes":
		c.heal = c.faults.Fail(faultdev.Flush, errors.New("the cable fell out"))
	case "fail reads":
		c.heal = c.faults.Fail(faultdev.Read, errors.New("the cable fell out"))
	case "heal":
		c.heal()
	default:
		return fmt.Errorf("unknown command %q", command)
	}
	return nil
}

func (c *Child) SetLimit(bytes uint64, _ *bool) error {
	c.root.SetLimit(bytes)
	return nil
}

// Snapshot takes one of the mounted subvolume, into the top level.
func (c *Child) Snapshot(name string, _ *bool) error {
	if !c.server.AwaitWriteback() {
		return errors.New("the writeback did not end")
	}
	_, err := c.pool.Top().CreateSubvolume(fscore.SubvolumeSpec{Dir: fscore.RootIno, Name: name, Source: c.root, ReadOnly: true})
	return err
}

type State struct {
	Usage    fscore.Usage
	Space    fscore.Space
	Requests map[string]int // how many have begun, of those that spy sees
	Readers  int
	Done     bool
}

func (c *Child) State(_ bool, state *State) (err error) {
	stacks := make([]byte, 1<<20)
	state.Readers = strings.Count(string(stacks[:runtime.Stack(stacks, true)]), ".(*session).read(")
	select {
	case <-c.server.Done():
		state.Done = true
	default:
	}
	c.mu.Lock()
	state.Requests = maps.Clone(c.counts)
	c.mu.Unlock()
	state.Space = c.pool.Space()
	state.Usage, err = c.root.Usage()
	return err
}

// Tricks make one kind of request misbehave.
type Tricks struct {
	Request string
	Delay   time.Duration
	Hold    bool // until the next Play
	Panic   bool
}

func (c *Child) Play(tricks Tricks, _ *bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tricks = tricks
	return nil
}

func (c *Child) see(request string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts[request]++
	tricks := c.tricks
	if tricks.Request != request {
		return
	}
	if tricks.Panic {
		panic("a planted fault")
	}
	sleep := func(d time.Duration) {
		c.mu.Unlock()
		time.Sleep(d)
		c.mu.Lock()
	}
	sleep(tricks.Delay)
	for c.tricks == tricks && tricks.Hold {
		sleep(5 * time.Millisecond)
	}
}

// spy shows the Child requests before they are carried out.
type spy struct {
	*filesystem
	child *Child
}

func (s spy) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	s.child.see("lookup")
	return s.filesystem.Lookup(cancel, in, name, out)
}

func (s spy) Forget(id, count uint64) {
	s.child.see("forget")
	s.filesystem.Forget(id, count)
}

func (s spy) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	s.child.see("open")
	return s.filesystem.Open(cancel, in, out)
}

func (s spy) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	s.child.see("read")
	if misalignment(buf) != 0 {
		s.child.see("misaligned read")
	}
	return s.filesystem.Read(cancel, in, buf)
}

func (s spy) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	s.child.see("write")
	return s.filesystem.Write(cancel, in, data)
}

func (s spy) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	s.child.see("fsync")
	return s.filesystem.Fsync(cancel, in)
}

func (s spy) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	s.child.see("readdir")
	return s.filesystem.ReadDirPlus(cancel, in, out)
}

func (s spy) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	s.child.see("readlink")
	return s.filesystem.Readlink(cancel, in)
}
