package files

import (
	"fmt"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
	"github.com/cowpool/cowpool/pkg/fscore/internal/txn"
)

func extentKey(ino Ino, offset uint64) format.Key {
	return format.NewKey(uint64(ino), format.TypeFileExtent, offset)
}

// placed is a file extent item with its offset in the file.
type placed struct {
	start uint64
	format.FileExtent
}

func (p *placed) end() uint64 { return p.start + p.Span() }

// lastExtent returns a file's last extent item that starts before end.
func (v *Volume) lastExtent(ino Ino, end uint64) (placed, bool, error) {
	item, found, err := v.root.Tree.Last(extentKey(ino, 0), extentKey(ino, end-1))
	return placed{item.Key.Offset, format.ParseFileExtent(item.Value)}, found, err
}

func (n *inode) mustBeRegular() error {
	switch n.Kind() {
	case syscall.S_IFREG:
		return nil
	case syscall.S_IFDIR:
		return syscall.EISDIR
	}
	return syscall.EINVAL
}

// piece is a part of a read that has to come from a data extent.
type piece struct {
	into            []byte
	address, offset uint64
	summed          bool
}

// gather fills p from an offset with what is in memory or in the tree, zeros
// included, and returns the pieces that are not.
func (v *Volume) gather(n *inode, offset uint64, p []byte) (pieces []piece, err error) {
	end := offset + uint64(len(p))
	first, _, err := v.lastExtent(n.ino, offset+1)
	if err != nil {
		return nil, err
	}
	filled := offset
	var failure error
	err = v.root.Tree.Scan(extentKey(n.ino, first.start), extentKey(n.ino, end-1), func(key format.Key, value []byte) bool {
		e := placed{key.Offset, format.ParseFileExtent(value)}
		from, to := max(e.start, offset), min(e.end(), end)
		switch {
		case from >= to || e.Kind == format.ExtentPrealloc || e.Kind == format.ExtentRegular && !e.OnDisk():
			return true
		case e.Compression != 0:
			failure = fmt.Errorf("%w: compressed data", format.ErrUnsupported)
			return false
		case from < filled:
			failure = format.Corruptf("extents overlap at %d", from)
			return false
		}
		clear(p[filled-offset : from-offset])
		if into := p[from-offset : to-offset]; e.Kind == format.ExtentInline {
			clear(into[copy(into, e.Inline[min(from, uint64(len(e.Inline))):]):])
		} else {
			pieces = append(pieces, piece{into, e.Address, e.Offset + from - e.start, n.summed()})
		}
		filled = to
		return true
	})
	if err != nil {
		return nil, err
	}
	clear(p[filled-offset:])
	if buffered := v.dirty[n.ino]; buffered != nil {
		for at := offset; at < end; at = format.RoundDown(at) + format.SectorSize {
			if page := buffered[format.RoundDown(at)]; page != nil {
				copy(p[at-offset:], page[at%format.SectorSize:])
			}
		}
	}
	return pieces, failure
}

func fetch(reader *txn.Reader, pieces []piece) error {
	for _, p := range pieces {
		if err := reader.ReadData(p.into, p.address, p.offset, p.summed); err != nil {
			return err
		}
	}
	return nil
}

// Read fills p from an offset of a file, and is short only at its end.
func (v *Volume) Read(ino Ino, offset uint64, p []byte) (int, error) {
	reader := v.pool.m.Reader()
	defer reader.Close()
	var pieces []piece
	err := v.read(ino, func(n *inode) (err error) {
		if err := n.mustBeRegular(); err != nil {
			return err
		}
		if p = p[:min(uint64(len(p)), n.Size-min(offset, n.Size))]; len(p) > 0 {
			pieces, err = v.gather(n, offset, p)
		}
		return err
	})
	if err == nil {
		err = v.fail(ino, fetch(reader, pieces))
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// readLocked fills p from an offset, with zeros past the end of the file. The
// caller holds the lock.
func (v *Volume) readLocked(n *inode, offset uint64, p []byte) error {
	inside := min(uint64(len(p)), n.Size-min(offset, n.Size))
	if clear(p[inside:]); inside == 0 {
		return nil
	}
	reader := v.pool.m.Reader()
	defer reader.Close()
	pieces, err := v.gather(n, offset, p[:inside])
	if err != nil {
		return err
	}
	return fetch(reader, pieces)
}

// Readlink returns a symlink's target.
func (v *Volume) Readlink(ino Ino) (target string, err error) {
	err = v.read(ino, func(n *inode) error {
		if n.Kind() != syscall.S_IFLNK {
			return syscall.EINVAL
		}
		p := make([]byte, min(n.Size, format.SectorSize))
		err := v.readLocked(n, 0, p)
		target = string(p)
		return err
	})
	return target, err
}
