package fusefs

import (
	"sync"

	"github.com/cowpool/cowpool/pkg/devices"
	"github.com/cowpool/cowpool/pkg/fscore"
)

// Each size is a block more than a usual payload, to leave room for headers.
const (
	smallBuffer  = devices.BlockSize + 16<<10
	mediumBuffer = devices.BlockSize + 128<<10
	largeBuffer  = devices.BlockSize + fscore.MaxWrite
)

// bufferPools are shared by all mounts, so that an idle one holds no buffer.
var bufferPools = [...]bufferPool{{size: smallBuffer}, {size: mediumBuffer}, {size: largeBuffer}}

type bufferPool struct {
	size int
	free sync.Pool
}

// buffer is memory aligned for direct I/O. It holds whatever its last user left.
type buffer struct {
	bytes []byte
	pool  *bufferPool
}

// getBuffer returns a buffer of at least size bytes, or else the largest.
func getBuffer(size int) *buffer {
	i := 0
	for i < len(bufferPools)-1 && bufferPools[i].size < size {
		i++
	}
	pool := &bufferPools[i]
	if b, ok := pool.free.Get().(*buffer); ok {
		return b
	}
	return &buffer{bytes: devices.Alloc(pool.size), pool: pool}
}

func (b *buffer) release() { b.pool.free.Put(b) }
