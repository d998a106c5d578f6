package catalog

import (
	"cmp"
	"fmt"
)

const (
	// DefaultSize is the claim of a new, empty volume for which no size is asked.
	DefaultSize = 1 << 30
	// MinSize is what a smaller request is raised to, as far as its limit allows.
	MinSize = 1 << 20
)

// SizeRange is the claims that a caller accepts. Zero leaves a side open.
type SizeRange struct{ Required, Limit uint64 }

func (r SizeRange) check() error {
	if r.Limit != 0 && r.Required > r.Limit {
		return fmt.Errorf("%w: the required %d bytes are more than the limit of %d", ErrInvalid, r.Required, r.Limit)
	}
	return nil
}

func (r SizeRange) contains(size uint64) bool {
	return size >= r.Required && (r.Limit == 0 || size <= r.Limit)
}

// choose picks the claim of a new volume. sourceSize is zero for an empty one.
func (r SizeRange) choose(sourceSize uint64) (uint64, error) {
	size := max(r.Required, MinSize)
	if r.Required == 0 {
		size = cmp.Or(sourceSize, DefaultSize)
	}
	if r.Limit != 0 {
		size = min(max(size, sourceSize), r.Limit)
	}
	if size < sourceSize {
		return 0, fmt.Errorf("%w: %d bytes are less than the source's %d", ErrSize, size, sourceSize)
	}
	return size, nil
}
