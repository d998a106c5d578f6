package devices

import (
	"errors"
	"io"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	maxVectors = 1024 // IOV_MAX
	bounceSize = 1 << 20
)

var errShrunk = errors.New("the device ends early: it has shrunk since it was opened")

// bounces stand in for memory that direct I/O would refuse.
var bounces = sync.Pool{New: func() any { return (*[bounceSize]byte)(Alloc(bounceSize)) }}

type (
	preadFunc   func(p []byte, offset int64) (int, error)
	pwritevFunc func(buffers [][]byte, offset int64) (int, error)
)

func readAt(pread preadFunc, p []byte, offset int64) error {
	if aligned(p) {
		return readFull(pread, p, offset)
	}
	bounce, _ := bounces.Get().(*[bounceSize]byte)
	defer bounces.Put(bounce)
	for part := range slices.Chunk(p, bounceSize) {
		if err := readFull(pread, bounce[:len(part)], offset); err != nil {
			return err
		}
		offset += int64(copy(part, bounce[:]))
	}
	return nil
}

func readFull(pread preadFunc, p []byte, offset int64) error {
	for len(p) > 0 {
		n, err := pread(p, offset)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return errShrunk
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func writeAt(pwritev pwritevFunc, buffers [][]byte, offset int64) error {
	needsBounce := func(p []byte) bool { return !aligned(p) || len(p)%BlockSize != 0 }
	if !slices.ContainsFunc(buffers, needsBounce) {
		return writeFull(pwritev, buffers, offset)
	}
	bounce, _ := bounces.Get().(*[bounceSize]byte)
	defer bounces.Put(bounce)
	filled := 0
	for _, p := range buffers {
		for len(p) > 0 {
			n := copy(bounce[filled:], p)
			p, filled = p[n:], filled+n
			if filled < bounceSize {
				continue
			}
			if err := writeFull(pwritev, [][]byte{bounce[:]}, offset); err != nil {
				return err
			}
			offset, filled = offset+bounceSize, 0
		}
	}
	return writeFull(pwritev, [][]byte{bounce[:filled]}, offset)
}

func writeFull(pwritev pwritevFunc, buffers [][]byte, offset int64) error {
	written := 0 // bytes at the start of buffers
	for {
		for len(buffers) > 0 && written >= len(buffers[0]) {
			written, buffers = written-len(buffers[0]), buffers[1:]
		}
		if len(buffers) == 0 {
			return nil
		}
		batch := buffers[:min(len(buffers), maxVectors)]
		if written > 0 { // the list is the caller's, so the rest of a buffer goes alone
			batch = [][]byte{buffers[0][written:]}
		}
		n, err := pwritev(batch, offset)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return io.ErrShortWrite
		}
		written, offset = written+n, offset+int64(n)
	}
}
