package devices

import (
	"bytes"
	"slices"
)

const (
	scanWholeSize = 1 << 30
	scanEndSize   = 32 << 20
	sampleCount   = 4096
	sampleSize    = 32 << 10
	scanStep      = 1 << 20
)

type span struct{ start, end int64 }

// findData returns the offset of a byte that is not zero, or -1 if it sees none.
func findData(dev Device) (int64, error) {
	spans := []span{{0, dev.Size()}}
	skipHoles := func(offset int64) (int64, error) { return offset, nil }
	if f, ok := dev.(*File); ok && !f.block {
		skipHoles = f.nextData
	} else if dev.Size() > scanWholeSize {
		spans = samples(dev.Size())
	}
	buffer := Alloc(scanStep)
	for _, s := range spans {
		for offset := s.start; offset < s.end; offset += scanStep {
			var err error
			if offset, err = skipHoles(offset); err != nil {
				return 0, err
			}
			p := buffer[:min(scanStep, s.end-offset)]
			if err := dev.Read(p, offset); err != nil {
				return 0, err
			}
			if i := firstNonZero(p); i >= 0 {
				return offset + int64(i), nil
			}
		}
	}
	return -1, nil
}

// samples lists what is read of a large disk.
func samples(size int64) []span {
	spans := []span{{0, scanEndSize}, {size - scanEndSize, size}}
	for _, offset := range btrfsCopies {
		if offset < size {
			spans = append(spans, span{offset, offset + BlockSize})
		}
	}
	stride := (size - 2*scanEndSize) / sampleCount / BlockSize * BlockSize
	for i := range int64(sampleCount) {
		start := scanEndSize + i*stride
		spans = append(spans, span{start, start + sampleSize})
	}
	return spans
}

func firstNonZero(p []byte) int {
	if bytes.Count(p, []byte{0}) == len(p) { // far faster than the search
		return -1
	}
	return slices.IndexFunc(p, func(b byte) bool { return b != 0 })
}
