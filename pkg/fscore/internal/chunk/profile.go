package chunk

import (
	"fmt"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// Profile says how a chunk is laid over devices.
type Profile uint64

// The profiles that we can read and write. Single has no bit on disk.
const (
	Single Profile = 1 << 48
	DUP    Profile = 1 << 5
)

var profileNames = map[Profile]string{
	Single: "single", DUP: "dup", 1 << 3: "raid0", 1 << 4: "raid1", 1 << 6: "raid10",
	1 << 7: "raid5", 1 << 8: "raid6", 1 << 9: "raid1c3", 1 << 10: "raid1c4",
}

// ProfileOf returns the profile of a chunk.
func ProfileOf(c *format.Chunk) Profile {
	if c.Profile() == 0 {
		return Single
	}
	return Profile(c.Profile())
}

func (p Profile) String() string {
	if name, ok := profileNames[p]; ok {
		return name
	}
	return fmt.Sprintf("%#x", uint64(p))
}

// Copies is how often each byte is stored, and 0 for a profile that we lack.
func (p Profile) Copies() int {
	switch p {
	case Single:
		return 1
	case DUP:
		return 2
	}
	return 0
}

// locate returns where one copy of a logical address lies.
func (m *Map) locate(c *format.Chunk, address uint64, copyIndex int) (*member, int64) {
	stripe := c.Stripes[copyIndex]
	return m.member(stripe.Device), int64(stripe.Offset + address - c.Start)
}

// SuperShadows returns the logical addresses in a chunk at which StripeLen
// bytes lie over a superblock, and so can hold nothing.
func SuperShadows(c *format.Chunk) (starts []uint64) {
	for _, stripe := range c.Stripes {
		for _, offset := range format.SuperOffsets {
			if offset >= stripe.Offset && offset-stripe.Offset < c.Length {
				starts = append(starts, c.Start+offset-stripe.Offset)
			}
		}
	}
	if c.Start < format.StripeLen {
		starts = append(starts, 0)
	}
	return starts
}
