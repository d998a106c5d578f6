package files

import (
	"errors"
	"math"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore/internal/format"
)

// inlineLimit is the size up to which a file lives in its tree, as in the kernel.
const inlineLimit = 2048

// release takes length bytes of an extent item off the inode's count.
func (n *inode) release(e *format.FileExtent, length uint64) {
	if e.Kind == format.ExtentInline {
		length = e.RAMBytes
	} else if !e.OnDisk() {
		return
	}
	n.Bytes -= min(n.Bytes, length)
}

// punch removes the extents from start up to end, both whole sectors, from the
// last down. If it runs out of budget, in bytes of items, it returns how far
// down it got; else start.
func (e *edit) punch(n *inode, start, end uint64, budget int) (reached uint64, err error) {
	for reached = end; ; {
		old, found, err := e.lastExtent(n.ino, end)
		if !found || old.end() <= start {
			return start, err
		}
		if budget -= format.ItemSize + format.FileExtentSize; budget < 0 {
			return reached, nil
		}
		if err := e.cutExtent(n, &old, start, end); err != nil {
			return 0, err
		}
		if reached = old.start; reached <= start {
			return start, nil
		}
	}
}

// cutExtent keeps of an extent item what lies before start and from end on.
// The data extent stays allocated whole while any part is used.
func (e *edit) cutExtent(n *inode, old *placed, start, end uint64) error {
	n.release(&old.FileExtent, min(end, old.end())-max(start, old.start))
	if old.end() > end {
		tail := old.FileExtent
		if tail.Length = old.end() - end; tail.OnDisk() {
			tail.Offset += end - old.start
		}
		if err := e.tree.Insert(extentKey(n.ino, end), tail.Encode()); err != nil {
			return err
		}
	}
	if old.start >= start {
		return e.tree.Delete(extentKey(n.ino, old.start))
	}
	head := old.FileExtent
	head.Length = start - old.start
	return e.tree.Put(extentKey(n.ino, old.start), head.Encode())
}

// fileEnd lies after every extent of a file.
const fileEnd = 1 << 63

// putInline makes data the whole contents of a file that has few extents.
func (e *edit) putInline(n *inode, data []byte) error {
	e.dropPages(n, 0)
	if _, err := e.punch(n, 0, fileEnd, math.MaxInt); err != nil {
		return err
	}
	if n.Size, n.Bytes = uint64(len(data)), uint64(len(data)); len(data) == 0 {
		return nil
	}
	item := format.FileExtent{Generation: e.root.Generation(), RAMBytes: n.Size, Kind: format.ExtentInline, Inline: data}
	return e.tree.Insert(extentKey(n.ino, 0), item.Encode())
}

// isInline reports whether a file starts with an inline extent.
func (e *edit) isInline(n *inode) (bool, error) {
	if n.Bytes%format.SectorSize == 0 && n.Bytes != format.SectorSize {
		return false, nil
	}
	first, found, err := e.lastExtent(n.ino, 1)
	return found && first.Kind == format.ExtentInline, err
}

// rewriteInline stores a small file at a new size, with data at an offset.
func (e *edit) rewriteInline(n *inode, size, offset uint64, data []byte) error {
	contents := make([]byte, size)
	if err := e.readLocked(n, 0, contents); err != nil {
		return err
	}
	copy(contents[offset:], data)
	return e.putInline(n, contents)
}

// bufferRange moves the sectors from start up to end out of the tree and into
// buffered pages, and returns those. A new page gets the old bytes only if
// keep says so. The pages must not be changed before the effects run.
func (e *edit) bufferRange(n *inode, start, end uint64, keep func(offset uint64) bool) ([][]byte, error) {
	buffered := e.dirty[n.ino]
	all := make([][]byte, 0, (end-start)/format.SectorSize)
	added := 0
	for offset := start; offset < end; offset += format.SectorSize {
		page := buffered[offset]
		if page == nil {
			added++
			page = e.spare[e.claimed]
			if e.claimed++; keep(offset) {
				if err := e.readLocked(n, offset, page); err != nil {
					return nil, err
				}
			}
		}
		all = append(all, page)
	}
	if added == 0 {
		return all, nil
	}
	if _, err := e.punch(n, start, end, math.MaxInt); err != nil {
		return nil, err
	}
	n.Bytes += uint64(added) * format.SectorSize
	e.grown += added
	ino := n.ino
	e.effects = append(e.effects, func() {
		if e.dirty[ino] == nil {
			e.dirty[ino] = pages{}
		}
		buffered := e.dirty[ino]
		for i, page := range all {
			buffered[start+uint64(i)*format.SectorSize] = page
		}
	})
	// The flush then finds its leaves in memory, and paid for.
	if err := e.tree.Touch(extentKey(ino, start)); err != nil || len(all) == 1 {
		return all, err
	}
	return all, e.tree.Touch(extentKey(ino, end-1))
}

// bufferPage is bufferRange for one sector that keeps its bytes.
func (e *edit) bufferPage(n *inode, offset uint64) ([]byte, error) {
	all, err := e.bufferRange(n, offset, offset+format.SectorSize, func(uint64) bool { return true })
	if err != nil {
		return nil, err
	}
	return all[0], nil
}

// dropPages discards a file's buffered pages from an offset on.
func (e *edit) dropPages(n *inode, from uint64) {
	ino, buffered := n.ino, e.dirty[n.ino]
	var dropped []uint64
	for offset := range buffered {
		if offset >= from {
			dropped = append(dropped, offset)
		}
	}
	if len(dropped) == 0 {
		return
	}
	n.Bytes -= uint64(len(dropped)) * format.SectorSize
	e.grown -= len(dropped)
	e.effects = append(e.effects, func() {
		for _, offset := range dropped {
			e.spare = append(e.spare, buffered[offset])
			delete(buffered, offset)
		}
		if len(buffered) == 0 {
			delete(e.dirty, ino)
		}
	})
}

func (op Write) apply(e *edit) error {
	n, err := e.inode(op.Ino)
	if err != nil {
		return err
	}
	if err := n.mustBeRegular(); err != nil {
		return err
	}
	switch {
	case len(op.Data) > MaxWrite:
		return syscall.EINVAL
	case op.Offset > format.MaxFileSize-uint64(len(op.Data)):
		return syscall.EFBIG
	case len(op.Data) == 0:
		e.result.Attr = n.attr()
		return nil
	}
	inline, err := e.isInline(&n)
	if err != nil {
		return err
	}
	size := max(n.Size, op.Offset+uint64(len(op.Data)))
	if size <= inlineLimit && (inline && n.Bytes < format.SectorSize || n.Bytes == 0) {
		err = e.rewriteInline(&n, size, op.Offset, op.Data)
	} else {
		err = e.writePages(&n, op, inline)
	}
	if err != nil {
		return err
	}
	n.Size, n.Mtime = size, e.now
	return e.putResult(&n)
}

func (e *edit) writePages(n *inode, op Write, inline bool) error {
	start, end := format.RoundDown(op.Offset), op.Offset+uint64(len(op.Data))
	if inline && start > 0 {
		if _, err := e.bufferPage(n, 0); err != nil {
			return err
		}
	}
	all, err := e.bufferRange(n, start, format.RoundUp(end), func(offset uint64) bool {
		return offset < op.Offset || offset+format.SectorSize > end
	})
	e.effects = append(e.effects, func() {
		data := op.Data[copy(all[0][op.Offset-start:], op.Data):]
		for _, page := range all[1:] {
			data = data[copy(page, data):]
		}
	})
	return err
}

// truncate sets a file's size, or reports that it got only part of the way.
func (e *edit) truncate(n *inode, size uint64) (done bool, err error) {
	if err := n.mustBeRegular(); err != nil {
		return false, err
	}
	if size > format.MaxFileSize {
		return false, syscall.EFBIG
	}
	inline, err := e.isInline(n)
	if err != nil {
		return false, err
	}
	if size != n.Size {
		n.Mtime = e.now
	}
	if inline && size <= inlineLimit && n.Bytes < format.SectorSize {
		return true, e.rewriteInline(n, size, 0, nil)
	}
	keep := format.RoundUp(size)
	if size <= n.Size {
		reached, err := e.punch(n, keep, fileEnd, e.stepBytes())
		if err != nil {
			return false, err
		}
		if e.dropPages(n, reached); reached > keep {
			n.Size = min(n.Size, reached)
			return false, nil
		}
	}
	switch {
	case size < n.Size && size != keep:
		err = e.zeroTail(n, size)
	case inline && size > n.Size:
		_, err = e.bufferPage(n, 0)
	}
	n.Size = size
	return true, err
}

// zeroTail clears the rest of the sector in which a file now ends, unless it is a hole.
func (e *edit) zeroTail(n *inode, size uint64) error {
	offset := format.RoundDown(size)
	if e.dirty[n.ino][offset] == nil {
		last, found, err := e.lastExtent(n.ino, offset+1)
		if !found || last.end() <= offset || last.Kind != format.ExtentInline && !last.OnDisk() {
			return err
		}
	}
	page, err := e.bufferPage(n, offset)
	e.effects = append(e.effects, func() { clear(page[size-offset:]) })
	return err
}

func (op PutFile) apply(e *edit) error {
	if len(op.Data) > MaxPutFile {
		return syscall.EFBIG
	}
	var n inode
	entry, err := e.entry(op.Dir, op.Name)
	switch {
	case err == nil && entry.Type == syscall.S_IFDIR:
		return syscall.EISDIR
	case err == nil:
		n, err = e.inode(entry.Ino)
	case errors.Is(err, syscall.ENOENT):
		n, err = e.create(Create{Dir: op.Dir, Name: op.Name, Mode: syscall.S_IFREG | 0o600})
	}
	if err != nil {
		return err
	}
	if err := n.mustBeRegular(); err != nil {
		return err
	}
	if err := e.putInline(&n, op.Data); err != nil {
		return err
	}
	n.Mtime = e.now
	return e.putResult(&n)
}
