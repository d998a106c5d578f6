package pooltest

import (
	"cmp"
	"errors"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// DefaultSize is the size of an image for which Config names none.
const DefaultSize = 1 << 30

// Config describes a test's pool. The zero value is a default pool on one image.
type Config struct {
	Size    int64 // of each image
	Devices int   // how many images
	Format  fscore.FormatOptions
	Open    fscore.Options
}

// Pool is an open pool. When the test ends it is closed and checked.
type Pool struct {
	*fscore.Pool
	Path  string   // the first device
	Paths []string // all devices
	// Faults stands between the pool and its devices, across reopening too.
	Faults faultdev.Injector

	t       testing.TB
	config  Config
	devices []devices.Device // nil while closed
}

// New formats and opens a pool on fresh images.
func New(t testing.TB, config Config) *Pool {
	t.Helper()
	paths := make([]string, cmp.Or(config.Devices, 1))
	for i := range paths {
		paths[i] = Image(t, cmp.Or(config.Size, DefaultSize))
	}
	devs := openDevices(t, paths, false)
	must(t, errors.Join(fscore.Format(devs, config.Format), closeDevices(devs)))
	return Open(t, config, paths...)
}

// Open opens the pool that is on these devices. Of the config it uses only Open.
func Open(t testing.TB, config Config, paths ...string) *Pool {
	t.Helper()
	NeedTool(t, "btrfs")
	p := &Pool{Path: paths[0], Paths: paths, t: t, config: config}
	p.Reopen()
	t.Cleanup(func() {
		must(t, p.Close())
		Check(t, p.Paths...)
	})
	return p
}

// Close closes the pool and its devices. It does nothing on a closed pool.
func (p *Pool) Close() error {
	if p.devices == nil {
		return nil
	}
	err := errors.Join(p.Pool.Close(), closeDevices(p.devices))
	p.devices = nil
	return err
}

// Reopen closes the pool, if it is open, and opens it again. Subvolume handles do not carry over.
func (p *Pool) Reopen() {
	p.t.Helper()
	must(p.t, p.Close())
	devs := openDevices(p.t, p.Paths, p.config.Open.ReadOnly)
	for i, dev := range devs {
		devs[i] = p.Faults.Wrap(dev)
	}
	pool, err := fscore.Open(devs, p.config.Open)
	if err != nil {
		p.t.Fatal(errors.Join(err, closeDevices(devs)))
	}
	p.Pool, p.devices = pool, devs
}

// CheckAndReopen is Reopen with a Check while the pool is closed.
func (p *Pool) CheckAndReopen() {
	p.t.Helper()
	must(p.t, p.Close())
	Check(p.t, p.Paths...)
	p.Reopen()
}

func openDevices(t testing.TB, paths []string, readOnly bool) []devices.Device {
	t.Helper()
	var devs []devices.Device
	for _, path := range paths {
		file, err := devices.Open(path, devices.OpenOptions{ReadOnly: readOnly})
		if err != nil {
			t.Fatal(errors.Join(err, closeDevices(devs)))
		}
		devs = append(devs, file)
	}
	return devs
}

func closeDevices(devs []devices.Device) error {
	var err error
	for _, dev := range devs {
		err = errors.Join(err, dev.Close())
	}
	return err
}
