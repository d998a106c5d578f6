// Package format holds the btrfs structures, their checksums and their
// validation. It does no I/O and has no state.
//
// Geometry.Validate is the gate for tree blocks, in both directions. The Parse
// functions take items of blocks that passed it, so they return no errors;
// given other bytes they return nonsense, but they do not panic.
package format

import (
	"errors"
	"fmt"
)

// SectorSize is the only data block size that we handle.
const SectorSize = 4096

// The classes of error that callers can test for.
var (
	ErrCorrupt     = errors.New("pool is damaged")
	ErrUnsupported = errors.New("not supported")
	ErrNotBtrfs    = errors.New("no btrfs superblock")
)

// Corruptf returns an ErrCorrupt that says what is wrong.
func Corruptf(layout string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(layout, args...))
}

// RoundUp rounds n up to whole sectors.
func RoundUp(n uint64) uint64 { return RoundDown(n + SectorSize - 1) }

// RoundDown rounds n down to whole sectors.
func RoundDown(n uint64) uint64 { return n &^ (SectorSize - 1) }
