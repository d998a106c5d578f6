package devices

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// grudgingDisk is interrupted on every other call, and moves at most three blocks in the rest.
type grudgingDisk struct {
	data  []byte
	calls int
}

func (d *grudgingDisk) admit(buffers ...[]byte) error {
	if len(buffers) > maxVectors || slices.ContainsFunc(buffers, func(p []byte) bool { return !aligned(p) || len(p)%BlockSize != 0 }) {
		return unix.EINVAL
	}
	if d.calls++; d.calls%2 == 1 {
		return unix.EINTR
	}
	return nil
}

func (d *grudgingDisk) pread(p []byte, offset int64) (int, error) {
	if err := d.admit(p); err != nil {
		return -1, err
	}
	return copy(p[:min(len(p), 3*BlockSize)], d.data[offset:]), nil
}

func (d *grudgingDisk) pwritev(buffers [][]byte, offset int64) (int, error) {
	if err := d.admit(buffers...); err != nil {
		return -1, err
	}
	p := slices.Concat(buffers[:min(len(buffers), 3)]...)
	return copy(d.data[offset:], p[:min(len(p), 3*BlockSize)]), nil
}

func TestShortAndInterruptedTransfersComplete(t *testing.T) {
	for name, shift := range map[string]int{"aligned": 0, "unaligned": 1} {
		t.Run(name, func(t *testing.T) {
			const size = (maxVectors + 7) * 2 * BlockSize
			want := Alloc(size + shift)[shift:]
			_, _ = rand.NewChaCha8([32]byte{}).Read(want)
			buffers := slices.Collect(slices.Chunk(want, 2*BlockSize))
			disk := &grudgingDisk{data: make([]byte, BlockSize+size)}

			if err := writeAt(disk.pwritev, buffers, BlockSize); err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(slices.Concat(buffers...), want) {
				t.Error("the caller's list of buffers changed")
			}
			got := Alloc(size + shift)[shift:]
			if err := readAt(disk.pread, got, BlockSize); err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(disk.data[BlockSize:], want) || !bytes.Equal(got, want) {
				t.Error("the bytes changed on the way")
			}
		})
	}
}

func TestTransfersWithoutProgressFail(t *testing.T) {
	disk := &grudgingDisk{data: make([]byte, BlockSize)}
	if err := readAt(disk.pread, Alloc(2*BlockSize), 0); !errors.Is(err, errShrunk) {
		t.Errorf("read: %v", err)
	}
	if err := writeAt(disk.pwritev, [][]byte{Alloc(2 * BlockSize)}, 0); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("write: %v", err)
	}
}
