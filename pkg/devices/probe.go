package devices

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

// Kind classifies what a device holds. Only Blank and Unfinished are safe to format.
type Kind int

// The kinds of contents.
const (
	Unknown    Kind = iota // data that Probe cannot name; also what comes with an error
	Blank                  // zeros
	Unfinished             // a format that was interrupted
	Btrfs                  // a btrfs member, not yet validated
	Foreign                // another filesystem, a partition table, or the remains of a btrfs
)

func (k Kind) String() string {
	names := [...]string{Unknown: "unknown", Blank: "blank", Unfinished: "unfinished", Btrfs: "btrfs", Foreign: "foreign"}
	if k < 0 || int(k) >= len(names) {
		return fmt.Sprintf("Kind(%d)", int(k))
	}
	return names[k]
}

// Contents is what Probe found.
type Contents struct {
	Kind Kind
	// Description completes the sentence "The device holds ...".
	Description string
}

const (
	endsSize = 1 << 20 // every signature lies this close to an end

	btrfsMagic        = "_BHRfS_M"
	btrfsMagicOffset  = 0x40
	btrfsLengthOffset = 0xd1 // how much of the device the filesystem uses
	btrfsPrimary      = 64 << 10
)

var btrfsCopies = []int64{64 << 20, 256 << 30}

// Probe tells what a device holds. It only reads, and a read that fails is an error.
//
// An image file is Blank if all its bytes are zero, and so is any other device
// of up to 1 GiB. Reading a large disk whole would take hours: it is Blank if
// there are only zeros in its first and last 32 MiB, at the places of the btrfs
// superblocks, and in 4096 samples of 32 KiB spread evenly between.
func Probe(dev Device) (Contents, error) {
	if dev.Size() < BlockSize {
		return Contents{}, fmt.Errorf("probe %q: it is smaller than one block of %d bytes", dev.Path(), BlockSize)
	}
	contents, err := probe(dev)
	if err != nil {
		return Contents{}, fmt.Errorf("cannot tell what %q holds: %w", dev.Path(), err)
	}
	return contents, nil
}

func probe(dev Device) (Contents, error) {
	e, err := readEnds(dev)
	if err != nil {
		return Contents{}, err
	}
	if e.has(btrfsPrimary+btrfsMagicOffset, btrfsMagic) {
		return e.unlessOverlaid(Contents{Btrfs, "a btrfs filesystem"}), nil
	}
	if e.has(UnfinishedOffset, UnfinishedMarker) {
		return e.unlessOverlaid(Contents{Unfinished, "a pool whose formatting was interrupted"}), nil
	}
	// RAID comes first: a mirror's member also shows what the array holds.
	if name := e.match(slices.Concat(e.raidTrailers(), leadingSignatures, e.otherSignatures())); name != "" {
		return Contents{Foreign, name}, nil
	}
	block := Alloc(BlockSize)
	for _, offset := range btrfsCopies {
		if offset >= dev.Size() {
			break
		}
		if err := dev.Read(block, offset); err != nil {
			return Contents{}, err
		}
		if bytes.HasPrefix(block[btrfsMagicOffset:], []byte(btrfsMagic)) {
			return Contents{Foreign, fmt.Sprintf("a btrfs filesystem that has lost its first superblock (a copy is at offset %d)", offset)}, nil
		}
	}
	offset, err := findData(dev)
	if err != nil {
		return Contents{}, err
	}
	if i := firstNonZero(e.back); offset < 0 && i >= 0 { // past Size
		offset = e.backOffset() + int64(i)
	}
	if offset >= 0 {
		return Contents{Unknown, fmt.Sprintf("unknown data at offset %d", offset)}, nil
	}
	return Contents{Blank, "nothing"}, nil
}

// unlessOverlaid returns ours, unless it is only showing through something
// else: partitioning a disk leaves an old superblock in place. It looks only
// where btrfs keeps no files, whose contents could resemble any signature.
func (e ends) unlessOverlaid(ours Contents) Contents {
	signatures := leadingSignatures
	if field := e.at(btrfsPrimary+btrfsLengthOffset, 8); ours.Kind == Btrfs && field != nil {
		length := binary.LittleEndian.Uint64(field)
		outside := slices.DeleteFunc(e.raidTrailers(), func(s signature) bool { return s.offset < 0 || uint64(s.offset) < length })
		signatures = slices.Concat(outside, signatures)
	}
	if name := e.match(signatures); name != "" {
		return Contents{Foreign, name + ", along with traces of " + ours.Description}
	}
	return ours
}

// ends is the start and the end of a device. They overlap on a small one.
type ends struct {
	front, back []byte
	length      int64 // of the device, with a File's partial last block
}

func readEnds(dev Device) (ends, error) {
	size := min(endsSize, dev.Size())
	e := ends{front: Alloc(int(size)), back: Alloc(int(size)), length: dev.Size()}
	if err := dev.Read(e.front, 0); err != nil {
		return ends{}, err
	}
	if err := dev.Read(e.back, dev.Size()-size); err != nil {
		return ends{}, err
	}
	if f, ok := dev.(*File); ok {
		tail, err := f.readTail()
		if err != nil {
			return ends{}, err
		}
		e.back, e.length = append(e.back, tail...), f.length
	}
	return e, nil
}

func (e ends) backOffset() int64 { return e.length - int64(len(e.back)) }

// at returns n bytes of the device, or nil if they are at neither end.
func (e ends) at(offset int64, n int) []byte {
	switch end := offset + int64(n); {
	case offset >= 0 && end <= int64(len(e.front)):
		return e.front[offset:end]
	case offset >= e.backOffset() && end <= e.length:
		return e.back[offset-e.backOffset():][:n]
	}
	return nil
}

func (e ends) has(offset int64, magic string) bool { return string(e.at(offset, len(magic))) == magic }
