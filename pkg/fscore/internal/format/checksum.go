package format

import (
	"crypto/sha256"
	"hash/crc32"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/crypto/blake2b"
)

// SumType selects the checksum of a pool's blocks and data.
type SumType uint16

// The checksums that btrfs defines.
const (
	CRC32C SumType = iota
	XXHash
	SHA256
	BLAKE2b
)

// sumField is the room for a checksum at the start of a block or superblock.
const sumField = 32

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (t SumType) String() string { return [...]string{"crc32c", "xxhash", "sha256", "blake2b"}[t] }

// Size is the length of one checksum.
func (t SumType) Size() int { return [...]int{4, 8, 32, 32}[t] }

// Sum returns the checksum of data, padded with zeros.
func (t SumType) Sum(data []byte) (sum [sumField]byte) {
	switch t {
	case CRC32C:
		le.PutUint32(sum[:], crc32.Checksum(data, castagnoli))
	case XXHash:
		le.PutUint64(sum[:], xxhash.Sum64(data))
	case SHA256:
		sum = sha256.Sum256(data)
	case BLAKE2b:
		sum = blake2b.Sum256(data)
	}
	return sum
}

// Matches reports whether sums starts with the checksum of data.
func (t SumType) Matches(data, sums []byte) bool {
	sum := t.Sum(data)
	return string(sum[:t.Size()]) == string(sums[:t.Size()])
}

// Seal stores the checksum of a block or superblock at its start.
func (t SumType) Seal(block []byte) {
	sum := t.Sum(block[sumField:])
	copy(block, sum[:])
}

// Sealed reports whether a block or superblock matches its own checksum.
func (t SumType) Sealed(block []byte) bool { return t.Matches(block[sumField:], block) }

// rawCRC is CRC32C without the customary inversion at either end.
func rawCRC(seed uint32, data []byte) uint64 {
	return uint64(^crc32.Update(^seed, castagnoli, data))
}

// NameKey returns the key of a directory item or xattr.
func NameKey(ino uint64, kind ItemType, name string) Key {
	return Key{ino, kind, rawCRC(0xfffffffe, []byte(name))}
}

// ExtRefKey returns the key of an extended inode reference.
func ExtRefKey(ino, dir uint64, name string) Key {
	return Key{ino, TypeInodeExtRef, rawCRC(uint32(dir), []byte(name))}
}

func dataRefHash(root, ino, offset uint64) uint64 {
	var b [24]byte
	le.PutUint64(b[:], root)
	le.PutUint64(b[8:], ino)
	le.PutUint64(b[16:], offset)
	return rawCRC(0xffffffff, b[:8])<<31 ^ rawCRC(0xffffffff, b[8:])
}
