// Package devices reads and writes the disks and image files that hold a pool,
// and tells what is on one before anything is written to it.
//
// An open File has its device to itself, and bypasses the page cache wherever
// it can. Probe calls a device blank only when reads that succeeded show it.
package devices

import "unsafe"

// BlockSize is the alignment of every offset and length given to a Device.
const BlockSize = 4096

// Device is a disk or an image file. Its methods are safe for concurrent use.
// A transfer is whole or it is an error.
type Device interface {
	// Path names the device in messages. It is no identity: disks change names.
	Path() string
	// Size is the usable length in bytes, a multiple of BlockSize.
	Size() int64
	// Read fills p from offset. A buffer from Alloc avoids a copy.
	Read(p []byte, offset int64) error
	// Write stores the buffers one after another from offset, and neither keeps
	// nor changes them. The bytes are durable only after Flush.
	Write(buffers [][]byte, offset int64) error
	// Flush makes durable every Write that has returned.
	Flush() error
	// Discard says that a range is unused. Its contents become undefined.
	Discard(offset, length int64) error
	// Close releases the device and its lock.
	Close() error
}

// UnfinishedMarker starts the block at UnfinishedOffset while a pool is being
// made, until the first superblock replaces it. It tells an interrupted format,
// which may be repeated, from unknown data.
const (
	UnfinishedMarker = "cowpool: this device is being formatted and holds no data\n"
	UnfinishedOffset = 64 << 10
)

// Alloc returns size zero bytes, aligned for direct I/O.
func Alloc(size int) []byte {
	// The Go allocator aligns most multiples of a page by itself.
	if p := make([]byte, size); aligned(p) {
		return p
	}
	p := make([]byte, size+BlockSize)
	skip := int(-address(p) % BlockSize)
	return p[skip : skip+size : skip+size]
}

func aligned(p []byte) bool { return address(p)%BlockSize == 0 }

func address(p []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(p))) }
