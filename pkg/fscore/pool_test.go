package fscore_test

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// withDevices opens the paths for the length of one call.
func withDevices(t *testing.T, paths []string, do func([]devices.Device) error) error {
	t.Helper()
	var devs []devices.Device
	for _, path := range paths {
		dev, err := devices.Open(path, devices.OpenOptions{})
		must(t, err)
		defer dev.Close()
		devs = append(devs, dev)
	}
	return do(devs)
}

func tryOpen(t *testing.T, paths ...string) error {
	t.Helper()
	return withDevices(t, paths, func(devs []devices.Device) error {
		pool, err := fscore.Open(devs, smallNodes().Open)
		if err == nil {
			must(t, pool.Close())
		}
		return err
	})
}

func tryFormat(t *testing.T, opts fscore.FormatOptions, paths ...string) error {
	t.Helper()
	return withDevices(t, paths, func(devs []devices.Device) error { return fscore.Format(devs, opts) })
}

func kindOf(t *testing.T, path string) devices.Kind {
	t.Helper()
	var contents devices.Contents
	must(t, withDevices(t, []string{path}, func(devs []devices.Device) (err error) {
		contents, err = devices.Probe(devs[0])
		return err
	}))
	return contents.Kind
}

func wantMention(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got error %v, want one that says %q", err, words)
	}
}

func copyImage(t *testing.T, path string) string {
	t.Helper()
	twin := pooltest.Image(t, 0)
	pooltest.Run(t, "cp", "--sparse=always", "--", path, twin)
	return twin
}

func twoDevices() pooltest.Config {
	config := smallPool()
	config.Devices = 2
	return config
}

func TestTwoDevicesInEitherOrder(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, twoDevices())
	data := stamp(1, fscore.MinDeviceSize) // more than either holds
	pooltest.CreateFile(t, v, root, "file", data)
	before := p.Status()
	slices.Reverse(p.Paths)
	p.CheckAndReopen()
	wantFile(t, p.Volume("v"), "file", data)
	for _, dev := range p.Status().Devices {
		if !slices.ContainsFunc(before.Devices, func(old fscore.DeviceStatus) bool {
			return old.ID == dev.ID && old.UUID == dev.UUID && old.Path == dev.Path
		}) {
			t.Errorf("%+v is none of %+v", dev, before.Devices)
		}
	}
	pooltest.AddVariety(t, p.Volume("v"), pooltest.Rand(t), "more")
}

func TestWrongMembersAreNamed(t *testing.T) {
	t.Parallel()
	p, other := pooltest.New(t, twoDevices()), pooltest.New(t, twoDevices())
	a, b := p.Paths[0], p.Paths[1]
	members := p.Status().Devices
	must(t, errors.Join(p.Close(), other.Close()))
	stale := copyImage(t, b)
	p.Reopen()
	p.CreateVolume("one", nil)
	p.CreateVolume("two", nil)
	must(t, p.Close())
	twin, blank := copyImage(t, b), pooltest.Image(t, fscore.MinDeviceSize)

	for _, member := range members {
		present := map[string]string{a: b, b: a}[member.Path]
		wantMention(t, tryOpen(t, present), "missing")
	}
	wantMention(t, tryOpen(t, a, other.Paths[1]), other.Paths[1])
	wantMention(t, tryOpen(t, a, b, other.Path), other.Path)
	wantMention(t, tryOpen(t, a, b, twin), twin)
	wantMention(t, tryOpen(t, a, stale), stale)
	wantMention(t, tryOpen(t, stale, a), stale)
	wantMention(t, tryOpen(t, a, b, blank), blank)
	if err := tryOpen(t, blank); !errors.Is(err, fscore.ErrNotBtrfs) {
		t.Errorf("opening a blank device: %v", err)
	}
	if tryOpen(t) == nil {
		t.Error("a pool opened on no devices")
	}
	must(t, tryOpen(t, b, a))
}

func TestIdentifyAgreesWithStatus(t *testing.T) {
	t.Parallel()
	config := twoDevices()
	config.Format.Label = "a label"
	p := pooltest.New(t, config)
	status := p.Status()
	must(t, p.Close())
	for _, dev := range status.Devices {
		must(t, withDevices(t, []string{dev.Path}, func(devs []devices.Device) error {
			got, err := fscore.Identify(devs[0])
			if want := (fscore.Member{Pool: status.UUID, Device: dev.UUID, Label: "a label", Members: 2}); got != want {
				t.Errorf("Identify = %+v, want %+v", got, want)
			}
			return err
		}))
	}
	if status.Data != fscore.Single || status.Metadata != fscore.DUP || status.NodeSize != 4096 || len(status.Devices) != 2 {
		t.Errorf("Status = %+v", status)
	}
}

func TestRefusedFormatWritesNothing(t *testing.T) {
	t.Parallel()
	image, small := pooltest.Image(t, fscore.MinDeviceSize), pooltest.Image(t, fscore.MinDeviceSize-block)
	wantMention(t, tryFormat(t, fscore.FormatOptions{}, image, small), small)
	for _, opts := range []fscore.FormatOptions{
		{NodeSize: 2048}, {NodeSize: 12288}, {NodeSize: 128 << 10}, {NodeSize: -4096},
		{Data: 1 << 40}, {Metadata: fscore.Single | fscore.DUP},
		{Label: strings.Repeat("l", 256)}, {Label: "a\x00b"},
	} {
		if tryFormat(t, opts, image) == nil {
			t.Fatalf("Format accepts %+v", opts)
		}
	}
	if tryFormat(t, fscore.FormatOptions{}) == nil {
		t.Error("Format accepts no devices")
	}
	if kind := kindOf(t, image); kind != devices.Blank {
		t.Errorf("the device is now %v", kind)
	}
}

func TestFormatLeavesNoOldSignature(t *testing.T) {
	t.Parallel()
	image := pooltest.Image(t, fscore.MinDeviceSize)
	pooltest.Run(t, "mkfs.ext4", image)
	must(t, tryFormat(t, fscore.FormatOptions{}, image))
	if kind := kindOf(t, image); kind != devices.Btrfs {
		t.Errorf("the device is %v", kind)
	}
	pooltest.Check(t, image)
}

func TestParseProfile(t *testing.T) {
	for text, want := range map[string]fscore.Profile{"single": fscore.Single, "DUP": fscore.DUP, fscore.DUP.String(): fscore.DUP} {
		if got, err := fscore.ParseProfile(" " + text + "\n"); got != want || err != nil {
			t.Errorf("ParseProfile(%q) = %v, %v", text, got, err)
		}
	}
	wantMention(t, errorOf(fscore.ParseProfile("raid7")), fscore.Single.String())
}

// forbidWrites fails the test if the pool changes a device.
func forbidWrites(t *testing.T, p *pooltest.Pool) (allow func()) {
	return p.Faults.Intercept(faultdev.Write|faultdev.Discard, func(call faultdev.Call) error {
		t.Errorf("the pool made the call %+v", call)
		return syscall.EROFS
	})
}

func TestReadOnlyPoolNeverWrites(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	pooltest.AddVariety(t, v, pooltest.Rand(t), "files")
	pooltest.Apply(t, v, fscore.Remove{Dir: pooltest.Find(t, v, "files"), Name: "cut"})
	want := pooltest.ReadTree(t, v)
	must(t, p.Close())

	config := smallNodes()
	config.Open.ReadOnly = true
	p = pooltest.Open(t, config, p.Path)
	forbidWrites(t, p)
	p.Reopen()
	v = p.Volume("v")
	must(t, v.EvictOrphans())
	wantRefusal(t, v, fscore.Create{Dir: root, Name: "x", Mode: regular}, syscall.EROFS)
	wantErrno(t, errorOf(p.Top().CreateSubvolume(fscore.SubvolumeSpec{Dir: root, Name: "x"})), syscall.EROFS)
	wantErrno(t, p.Top().DeleteSubvolume(root, "v", nil), syscall.EROFS)
	pooltest.SameTree(t, pooltest.ReadTree(t, v), want)
	must(t, p.Sync())
}

func TestSyncIsFreeWhenNothingChanged(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	pooltest.CreateFile(t, v, root, "file", make([]byte, mib))
	reclaim(t, p)
	defer forbidWrites(t, p)()
	must(t, v.Sync())
}

func TestClosedPoolRefusesChanges(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	must(t, errors.Join(p.Pool.Close(), p.Pool.Close()))
	if _, err := v.Apply(fscore.Create{Dir: root, Name: "lost", Mode: regular}); err == nil {
		t.Error("a closed pool accepts a change")
	}
}

func TestOpenAndFirstWriteReadFewBlocks(t *testing.T) {
	t.Parallel()
	p, v := newVolume(t, smallNodes())
	rng := pooltest.Rand(t)
	pooltest.AddLeaves(t, v, rng, "leaves", 1000)
	scattered(t, v, rng, "extents", 20000)
	must(t, p.Close())
	var reads atomic.Int64
	defer p.Faults.Intercept(faultdev.Read, func(faultdev.Call) error {
		reads.Add(1)
		return nil
	})()
	p.Reopen()
	v = p.Volume("v")
	usageOf(t, v)
	pooltest.CreateFile(t, v, root, "new", stamp(1, block))
	must(t, v.Sync())
	// The subvolume's tree has over a thousand blocks, and the extent tree hundreds.
	if blocks := p.Space().MetadataUsed / 4096; reads.Load() > 100 || blocks < 1500 {
		t.Errorf("%d reads, in a pool of %d tree blocks", reads.Load(), blocks)
	}
}
