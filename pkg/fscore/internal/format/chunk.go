package format

import "math/bits"

// What a chunk holds.
const (
	KindData     uint64 = 1 << 0
	KindSystem   uint64 = 1 << 1
	KindMetadata uint64 = 1 << 2

	kindMask    = KindData | KindSystem | KindMetadata
	profileMask = 0x7f8
)

// StripeLen is the unit of striping, which no tree block may straddle.
const StripeLen = 64 << 10

const (
	devItemSize       = 98
	chunkHeaderSize   = 48
	stripeSize        = 32
	blockGroupSize    = 24
	freeSpaceInfoSize = 8
)

// DevItem describes a member of a pool.
type DevItem struct {
	ID, Size, Used            uint64
	IOAlign, IOWidth, Sector  uint32
	Type, Generation, StartAt uint64
	Hints                     [6]byte
	UUID, Pool                UUID
}

func (d *DevItem) walk(w *wire) {
	w.u64(&d.ID)
	w.u64(&d.Size)
	w.u64(&d.Used)
	w.u32(&d.IOAlign)
	w.u32(&d.IOWidth)
	w.u32(&d.Sector)
	w.u64(&d.Type)
	w.u64(&d.Generation)
	w.u64(&d.StartAt)
	w.array(d.Hints[:])
	w.array(d.UUID[:])
	w.array(d.Pool[:])
}

// ParseDevItem decodes a device item.
func ParseDevItem(value []byte) (d DevItem) {
	w := reader(value)
	d.walk(&w)
	return d
}

// Key returns the item's key in the chunk tree.
func (d *DevItem) Key() Key { return Key{DevItemsID, TypeDevItem, d.ID} }

// Encode returns the stored form.
func (d *DevItem) Encode() []byte {
	w := writer(devItemSize)
	d.walk(&w)
	return w.buf
}

// Stripe is the part of a chunk that lies on one device.
type Stripe struct {
	Device, Offset uint64
	DeviceUUID     UUID
}

// Chunk maps a range of logical addresses to devices.
type Chunk struct {
	Start, Length uint64
	Flags         uint64 // kind and profile
	SubStripes    uint16
	Stripes       []Stripe
}

// Kind says what the chunk holds.
func (c *Chunk) Kind() uint64 { return c.Flags & kindMask }

// Profile returns the profile bit, which is 0 for single.
func (c *Chunk) Profile() uint64 { return c.Flags & profileMask }

// End is the first address after the chunk.
func (c *Chunk) End() uint64 { return c.Start + c.Length }

// Key returns the item's key in the chunk tree.
func (c *Chunk) Key() Key { return Key{ChunksID, TypeChunk, c.Start} }

func (c *Chunk) walk(w *wire) {
	owner, stripeLen := ExtentTree, uint64(StripeLen)
	align, width, sector := uint32(StripeLen), uint32(StripeLen), uint32(SectorSize)
	count := uint16(len(c.Stripes))
	w.u64(&c.Length)
	w.u64(&owner)
	w.u64(&stripeLen)
	w.u64(&c.Flags)
	w.u32(&align)
	w.u32(&width)
	w.u32(&sector)
	w.u16(&count)
	w.u16(&c.SubStripes)
	for i := 0; i < int(count) && !w.short; i++ {
		if !w.writing {
			c.Stripes = append(c.Stripes, Stripe{})
		}
		w.u64(&c.Stripes[i].Device)
		w.u64(&c.Stripes[i].Offset)
		w.array(c.Stripes[i].DeviceUUID[:])
	}
}

// ParseChunk decodes a chunk item.
func ParseChunk(key Key, value []byte) Chunk {
	c, _, _ := parseChunk(key.Offset, value)
	return c
}

func parseChunk(start uint64, value []byte) (c Chunk, rest []byte, whole bool) {
	c.Start = start
	w := reader(value)
	c.walk(&w)
	return c, w.buf, !w.short
}

// Encode returns the stored form.
func (c *Chunk) Encode() []byte {
	w := writer(chunkHeaderSize + stripeSize*len(c.Stripes))
	c.walk(&w)
	return w.buf
}

func (c *Chunk) valid() bool {
	return validRange(c.Start, c.Length) && len(c.Stripes) > 0 && c.Kind() != 0 &&
		c.Flags&^(kindMask|profileMask) == 0 && bits.OnesCount64(c.Profile()) <= 1
}

// EncodeDevExtent returns the item that marks length bytes of a device as a
// stripe of the chunk at start.
func EncodeDevExtent(start, length uint64, chunkUUID UUID) []byte {
	b := le.AppendUint64(nil, ChunkTree)
	b = le.AppendUint64(b, ChunksID)
	b = le.AppendUint64(b, start)
	b = le.AppendUint64(b, length)
	return append(b, chunkUUID[:]...)
}

// BlockGroup says how much of a chunk is in use.
type BlockGroup struct{ Used, Flags uint64 }

func (g *BlockGroup) walk(w *wire) {
	chunks := ChunksID
	w.u64(&g.Used)
	w.u64(&chunks)
	w.u64(&g.Flags)
}

// ParseBlockGroup decodes a block group item.
func ParseBlockGroup(value []byte) (g BlockGroup) {
	w := reader(value)
	g.walk(&w)
	return g
}

// Encode returns the stored form.
func (g BlockGroup) Encode() []byte {
	w := writer(blockGroupSize)
	g.walk(&w)
	return w.buf
}

// FreeSpaceBitmaps is the flag of a group whose free space is kept as bitmaps.
const FreeSpaceBitmaps = 1

// FreeSpaceInfo heads a block group's items in the free space tree.
type FreeSpaceInfo struct{ Runs, Flags uint32 }

// ParseFreeSpaceInfo decodes a free space info item.
func ParseFreeSpaceInfo(value []byte) (info FreeSpaceInfo) {
	w := reader(value)
	w.u32(&info.Runs)
	w.u32(&info.Flags)
	return info
}

// Encode returns the stored form.
func (info FreeSpaceInfo) Encode() []byte {
	return le.AppendUint32(le.AppendUint32(nil, info.Runs), info.Flags)
}

// ReplaceRunning reports whether a device replace item says started or suspended.
func ReplaceRunning(value []byte) bool {
	const atState, started, suspended = 32, 1, 4
	if len(value) < atState+8 {
		return false
	}
	state := le.Uint64(value[atState:])
	return state == started || state == suspended
}
