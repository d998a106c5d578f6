package faultdev_test

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cowpool/cowpool/internal/faultdev"
	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
)

const block = devices.BlockSize

type memoryImage []byte

func (m memoryImage) WriteAt(p []byte, offset int64) (int, error) { return copy(m[offset:], p), nil }

func wrapped(t *testing.T, faults *faultdev.Injector) devices.Device {
	t.Helper()
	f, err := devices.Open(pooltest.Image(t, 2*block), devices.OpenOptions{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	return faults.Wrap(f)
}

func fill(dev devices.Device, letter byte, blocks int) error {
	return dev.Write([][]byte{bytes.Repeat([]byte{letter}, blocks*block)}, 0)
}

// outcomes lists the pairs of letters that power cuts leave in the two blocks.
func outcomes(t *testing.T, history *faultdev.History, at faultdev.Moment) []string {
	t.Helper()
	seen := map[string]bool{}
	rng := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		image := memoryImage(bytes.Repeat([]byte{'-'}, 2*block))
		if err := history.PowerCut(at, rng, image); err != nil {
			t.Fatal(err)
		}
		seen[string([]byte{image[0], image[block]})] = true
	}
	return slices.Sorted(maps.Keys(seen))
}

func TestPowerCutKeepsWhatWasFlushedAndTearsTheRest(t *testing.T) {
	var faults faultdev.Injector
	dev, history := wrapped(t, &faults), faults.Record()
	if err := errors.Join(fill(dev, 'a', 2), dev.Flush(), fill(dev, 'b', 2), dev.Flush()); err != nil {
		t.Fatal(err)
	}
	for at, want := range map[faultdev.Moment][]string{
		history.Flushes()[0]: {"--", "-a", "a-", "aa"},
		history.Flushes()[1]: {"aa", "ab", "ba", "bb"},
		history.Now():        {"bb"},
	} {
		if got := outcomes(t, history, at); !slices.Equal(got, want) {
			t.Errorf("at %d: got %q, want %q", at, got, want)
		}
	}
}

func TestFlushDoesNotCoverLaterWrites(t *testing.T) {
	var faults faultdev.Injector
	dev, history := wrapped(t, &faults), faults.Record()
	reached, release := faults.Stall(faultdev.Flush)
	flushed := make(chan error)
	go func() { flushed <- dev.Flush() }()
	<-reached
	err := fill(dev, 'a', 1)
	release()
	if err := errors.Join(err, <-flushed); err != nil {
		t.Fatal(err)
	}
	if got, want := outcomes(t, history, history.Now()), []string{"--", "a-"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFailedCallDoesNothing(t *testing.T) {
	var faults faultdev.Injector
	dev, injected := wrapped(t, &faults), errors.New("injected")
	heal := faults.Fail(faultdev.Write, injected)
	if err := fill(dev, 'a', 1); !errors.Is(err, injected) {
		t.Errorf("got %v", err)
	}
	got := make([]byte, block)
	if err := dev.Read(got, 0); err != nil || got[0] != 0 {
		t.Errorf("read %q, %v", got[0], err)
	}
	heal()
	if err := fill(dev, 'a', 1); err != nil {
		t.Error(err)
	}
}
