package devices_test

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/pkg/devices"
)

const (
	block = devices.BlockSize
	mib   = 1 << 20
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("got error %v, want one that says %q", err, word)
		}
	}
}

func open(t *testing.T, path string) *devices.File {
	t.Helper()
	f, err := devices.Open(path, devices.OpenOptions{})
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	return f
}

// onBothKinds runs a test on image files and on block devices. as turns an image into the kind at hand.
func onBothKinds(t *testing.T, test func(t *testing.T, as func(image string) string)) {
	t.Run("image", func(t *testing.T) { test(t, func(image string) string { return image }) })
	t.Run("block", func(t *testing.T) { test(t, func(image string) string { return pooltest.Loop(t, image) }) })
}

func TestWhatIsWrittenReadsBack(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		image := pooltest.Image(t, 16*mib+512)
		f := open(t, as(image))
		if f.Size() != 16*mib {
			t.Fatalf("Size = %d, want %d", f.Size(), 16*mib)
		}
		random := rand.NewChaCha8([32]byte{})
		for _, c := range []struct {
			name               string
			size, piece, shift int
		}{
			{"one block", block, block, 0},
			{"more buffers than one call takes", 2500 * block, block, 0},
			{"unaligned memory", 3*mib + block, mib / 2, 1},
			{"ragged buffers", 2 * mib, 1000, 0},
		} {
			want := devices.Alloc(c.size + c.shift)[c.shift:]
			_, _ = random.Read(want)
			offset := f.Size() - int64(c.size)
			must(t, f.Write(append(slices.Collect(slices.Chunk(want, c.piece)), nil), offset))
			must(t, f.Flush())
			got := devices.Alloc(c.size + c.shift)[c.shift:]
			must(t, f.Read(got, offset))
			whole, err := os.ReadFile(image)
			must(t, err)
			if !bytes.Equal(got, want) || !bytes.Equal(whole[offset:f.Size()], want) {
				t.Errorf("%s: the bytes differ", c.name)
			}
		}
	})
}

func TestBadRangesAreRefused(t *testing.T) {
	image := pooltest.Image(t, mib)
	f := open(t, image)
	for _, c := range []struct {
		offset, length int64
		want           string
	}{
		{-block, block, "outside"},
		{mib, block, "outside"},
		{mib - block, 2 * block, "outside"},
		{math.MaxInt64 - block + 1, block, "outside"},
		{512, block, "not aligned"},
		{0, 512, "not aligned"},
	} {
		p := bytes.Repeat([]byte{1}, int(c.length))
		wantError(t, f.Write([][]byte{p}, c.offset), c.want, image)
		wantError(t, f.Read(p, c.offset), c.want, image)
		wantError(t, f.Discard(c.offset, c.length), c.want, image)
	}
	wantError(t, f.Discard(0, -block), "outside")
	if got, _ := os.ReadFile(image); !bytes.Equal(got, make([]byte, mib)) {
		t.Error("a refused call changed the image")
	}
}

func TestDiscardFreesOnlyItsRange(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		image := pooltest.Image(t, 4*mib)
		f := open(t, as(image))
		ones := bytes.Repeat([]byte{1}, mib)
		must(t, f.Write([][]byte{ones, ones, ones, ones}, 0))
		must(t, f.Flush())
		must(t, f.Discard(mib, 2*mib))
		var stat unix.Stat_t
		must(t, unix.Stat(image, &stat))
		if stat.Size != 4*mib || stat.Blocks*512 >= 3*mib {
			t.Errorf("the image has %d bytes and takes up %d", stat.Size, stat.Blocks*512)
		}
		got := make([]byte, 4*mib)
		must(t, f.Read(got, 0))
		if !bytes.Equal(got[:mib], ones) || !bytes.Equal(got[3*mib:], ones) {
			t.Error("bytes outside the range changed")
		}
	})
}

func TestReadOnlyRefusesChanges(t *testing.T) {
	onBothKinds(t, func(t *testing.T, as func(string) string) {
		f, err := devices.Open(as(pooltest.Image(t, mib)), devices.OpenOptions{ReadOnly: true})
		must(t, err)
		defer f.Close()
		must(t, f.Read(devices.Alloc(block), 0))
		for _, err := range []error{f.Write([][]byte{devices.Alloc(block)}, 0), f.Discard(0, block)} {
			if !errors.Is(err, unix.EROFS) {
				t.Errorf("got %v, want EROFS", err)
			}
		}
	})
}

func TestReadingPastAShrunkenImageFails(t *testing.T) {
	image := pooltest.Image(t, mib)
	f := open(t, image)
	must(t, os.Truncate(image, block))
	wantError(t, f.Read(devices.Alloc(2*block), 0), "shrunk")
}

func TestClosedFileFails(t *testing.T) {
	f := open(t, pooltest.Image(t, mib))
	must(t, f.Close())
	p := devices.Alloc(block)
	for _, err := range []error{f.Read(p, 0), f.Write([][]byte{p}, 0), f.Flush(), f.Discard(0, block)} {
		if !errors.Is(err, os.ErrClosed) {
			t.Errorf("got %v, want ErrClosed", err)
		}
	}
}

func mountScratch(t *testing.T, fsType, options string) string {
	t.Helper()
	pooltest.NeedRoot(t)
	dir := t.TempDir()
	must(t, unix.Mount("none", dir, fsType, 0, options))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func TestImageOnAFilesystemWithoutDirectIO(t *testing.T) {
	image := mountScratch(t, "ramfs", "") + "/pool.img"
	must(t, os.WriteFile(image, make([]byte, mib), 0o600))
	f := open(t, image)
	want, got := bytes.Repeat([]byte{7}, block), make([]byte, block)
	must(t, errors.Join(f.Write([][]byte{want}, block), f.Flush(), f.Read(got, block), f.Discard(0, block)))
	if !bytes.Equal(got, want) {
		t.Error("the bytes differ")
	}
}

func TestWriteFailsWhenTheImagesFilesystemIsFull(t *testing.T) {
	image := mountScratch(t, "tmpfs", "size=1m") + "/pool.img"
	must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 4*mib)))
	if err := open(t, image).Write([][]byte{devices.Alloc(2 * mib)}, 0); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("got %v, want ENOSPC", err)
	}
}
