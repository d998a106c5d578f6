package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/cowpool/cowpool/test/harness"
)

const (
	largeName = "large"
	blockSize = 1 << 20 // of each write to the large file, and each read

	filesPerDir = 1000
	maxInline   = 2048 // the longest file that the engine keeps inside its tree
	maxSmall    = 8192
)

// workload is one large file and many small ones. Every byte follows from the
// seed and its place, so nothing is remembered and misplaced data is noticed.
type workload struct {
	seed      uint64
	largeSize int64
	files     int
}

// The kinds of stream.
const (
	largeBlock = iota
	smallFile
)

func (w workload) stream(kind, index int) *rand.ChaCha8 {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[0:], w.seed)
	binary.LittleEndian.PutUint64(key[8:], uint64(kind))
	binary.LittleEndian.PutUint64(key[16:], uint64(index))
	return rand.NewChaCha8(key)
}

// claim is a volume size that holds the workload.
func (w workload) claim() int64 {
	return w.largeSize + int64(w.files)*(maxSmall+1024) + 64<<20
}

// eachBlock passes the large file's blocks to use, in order.
func (w workload) eachBlock(ctx context.Context, use func(offset int64, block []byte) error) error {
	buffer := make([]byte, blockSize)
	for offset := int64(0); offset < w.largeSize; offset += blockSize {
		block := buffer[:min(blockSize, w.largeSize-offset)]
		_, _ = w.stream(largeBlock, int(offset/blockSize)).Read(block) // never fails
		if err := errors.Join(ctx.Err(), use(offset, block)); err != nil {
			return err
		}
	}
	return nil
}

func (w workload) writeLarge(ctx context.Context, volume string) error {
	f, err := os.Create(filepath.Join(volume, largeName))
	if err != nil {
		return err
	}
	err = w.eachBlock(ctx, func(_ int64, block []byte) error {
		_, err := f.Write(block)
		return err
	})
	return errors.Join(err, f.Sync(), f.Close())
}

func (w workload) verifyLarge(ctx context.Context, volume string) error {
	f, err := os.Open(filepath.Join(volume, largeName))
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size() != w.largeSize {
		return fmt.Errorf("%s has %d bytes, not %d", f.Name(), info.Size(), w.largeSize)
	}
	buffer := make([]byte, blockSize)
	return w.eachBlock(ctx, func(offset int64, want []byte) error {
		got := buffer[:len(want)]
		if _, err := io.ReadFull(f, got); err != nil {
			return fmt.Errorf("at offset %d: %w", offset, err)
		}
		if !bytes.Equal(got, want) {
			return fmt.Errorf("%s has wrong bytes in the block at offset %d", f.Name(), offset)
		}
		return nil
	})
}

// small returns a small file's contents. Even ones fit inline; odd ones need an extent.
func (w workload) small(index int) []byte {
	stream := w.stream(smallFile, index)
	size := rand.New(stream).IntN(maxInline + 1)
	if index%2 == 1 {
		size = maxInline + 1 + rand.New(stream).IntN(maxSmall-maxInline)
	}
	data := make([]byte, size)
	_, _ = stream.Read(data) // never fails
	return data
}

// eachDir passes each folder of small files to use, with the range of files in it.
func (w workload) eachDir(ctx context.Context, volume string, use func(dir string, first, end int) error) error {
	return harness.Each(ctx, (w.files+filesPerDir-1)/filesPerDir, func(i int) error {
		return use(filepath.Join(volume, fmt.Sprintf("dir-%04d", i)), i*filesPerDir, min((i+1)*filesPerDir, w.files))
	})
}

func smallName(index int) string { return fmt.Sprintf("file-%010d", index) }

func (w workload) writeSmall(ctx context.Context, volume string) error {
	err := w.eachDir(ctx, volume, func(dir string, first, end int) error {
		err := os.Mkdir(dir, 0o755)
		for i := first; i < end && err == nil; i++ {
			err = os.WriteFile(filepath.Join(dir, smallName(i)), w.small(i), 0o644)
		}
		return err
	})
	return errors.Join(err, harness.SyncDir(volume))
}

func (w workload) verifySmall(ctx context.Context, volume string) error {
	return w.eachDir(ctx, volume, func(dir string, first, end int) error {
		var names []string
		for i := first; i < end; i++ {
			names = append(names, smallName(i))
			path := filepath.Join(dir, smallName(i))
			got, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			if !bytes.Equal(got, w.small(i)) {
				return fmt.Errorf("%s has wrong bytes", path)
			}
		}
		listed, err := os.ReadDir(dir)
		if err != nil {
			return err
		}
		if !slices.EqualFunc(listed, names, func(e os.DirEntry, name string) bool { return e.Name() == name }) {
			return fmt.Errorf("%s lists %d names, which are not its %d files", dir, len(listed), len(names))
		}
		return nil
	})
}
