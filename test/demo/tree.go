package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/test/harness"
)

// entry is all that the demo copies, and compares, of a file, folder or link.
type entry struct {
	path     string // from the top of the tree
	mode     fs.FileMode
	uid, gid uint32
	modified int64 // nanoseconds
	size     int64 // files only
	sum      [sha256.Size]byte
	target   string // links only
}

// tree lists a folder's contents, each folder before what it holds.
type tree []entry

// list reads names and attributes, but no file. It leaves out sockets, pipes
// and devices, and counts them.
func list(ctx context.Context, dir string) (t tree, special int, err error) {
	err = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err := errors.Join(err, ctx.Err()); err != nil || path == dir {
			return err
		}
		info, err := d.Info()
		if err != nil {
			return err
		}
		owner := info.Sys().(*syscall.Stat_t)
		e := entry{mode: info.Mode(), uid: owner.Uid, gid: owner.Gid, modified: info.ModTime().UnixNano()}
		if e.path, err = filepath.Rel(dir, path); err != nil {
			return err
		}
		switch e.mode.Type() {
		case 0:
			e.size = info.Size()
		case fs.ModeSymlink:
			e.target, err = os.Readlink(path)
		case fs.ModeDir:
		default:
			special++
			return nil
		}
		t = append(t, e)
		return err
	})
	return t, special, err
}

// read is list with every file's checksum.
func read(ctx context.Context, dir string) (tree, error) {
	t, _, err := list(ctx, dir)
	if err != nil {
		return nil, err
	}
	return t, harness.Each(ctx, len(t), func(i int) error {
		e := &t[i]
		if !e.mode.IsRegular() {
			return nil
		}
		n, err := e.stream(ctx, dir, io.Discard)
		if err == nil && n != e.size {
			return fmt.Errorf("%q has size %d but holds %d bytes", filepath.Join(dir, e.path), e.size, n)
		}
		return err
	})
}

// stream sends the file's bytes to w, and notes their checksum.
func (e *entry) stream(ctx context.Context, dir string, w io.Writer) (total int64, err error) {
	f, err := os.OpenFile(filepath.Join(dir, e.path), os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	hash := sha256.New()
	buffer := make([]byte, min(e.size+1, 1<<20))
	for ctx.Err() == nil {
		n, err := f.Read(buffer)
		if errors.Is(err, io.EOF) {
			e.sum = [sha256.Size]byte(hash.Sum(nil))
			return total, nil
		}
		if err != nil {
			return total, err
		}
		hash.Write(buffer[:n])
		if _, err := w.Write(buffer[:n]); err != nil {
			return total, err
		}
		total += int64(n)
	}
	return total, ctx.Err()
}

// copy recreates t in another folder. It notes the bytes that it really read,
// so a source that changes meanwhile does not pass for a fault of the pool.
func (t tree) copy(ctx context.Context, from, to string) error {
	for _, e := range t {
		if e.mode.IsDir() {
			if err := errors.Join(ctx.Err(), os.Mkdir(filepath.Join(to, e.path), 0o700)); err != nil {
				return err
			}
		}
	}
	err := harness.Each(ctx, len(t), func(i int) error {
		e := &t[i]
		switch e.mode.Type() {
		case fs.ModeDir:
			return nil
		case fs.ModeSymlink:
			return os.Symlink(e.target, filepath.Join(to, e.path))
		}
		f, err := os.OpenFile(filepath.Join(to, e.path), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		e.size, err = e.stream(ctx, from, f)
		return errors.Join(err, f.Close())
	})
	if err != nil {
		return err
	}
	// Last, because filling a folder changes its time.
	return harness.Each(ctx, len(t), func(i int) error { return t[i].setAttributes(to) })
}

func (e *entry) setAttributes(dir string) error {
	path := filepath.Join(dir, e.path)
	// The owner comes first, because chown clears the setuid bit.
	if err := os.Lchown(path, int(e.uid), int(e.gid)); err != nil {
		return err
	}
	if e.mode.Type() != fs.ModeSymlink {
		if err := os.Chmod(path, e.mode); err != nil {
			return err
		}
	}
	modified := unix.NsecToTimespec(e.modified)
	err := unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{modified, modified}, unix.AT_SYMLINK_NOFOLLOW)
	if err != nil {
		return &fs.PathError{Op: "utimensat", Path: path, Err: err}
	}
	return nil
}

func (t tree) files() tree {
	return slices.DeleteFunc(slices.Clone(t), func(e entry) bool { return !e.mode.IsRegular() })
}

func (t tree) bytes() (total harness.Size) {
	for _, e := range t {
		total += harness.Size(e.size)
	}
	return total
}

// differences describes each way in which got is not t.
func (t tree) differences(got tree) []string {
	unmatched := make(map[string]entry, len(got))
	for _, e := range got {
		unmatched[e.path] = e
	}
	var found []string
	for _, want := range t {
		switch e, ok := unmatched[want.path]; {
		case !ok:
			found = append(found, fmt.Sprintf("%q is missing", want.path))
		case e != want:
			found = append(found, fmt.Sprintf("%q is %s, not %s", want.path, e.describe(), want.describe()))
		}
		delete(unmatched, want.path)
	}
	for path := range unmatched {
		found = append(found, fmt.Sprintf("%q is extra", path))
	}
	slices.Sort(found)
	return found
}

func (e *entry) describe() string {
	return fmt.Sprintf("[%s %d:%d %s, %d bytes, sha256 %.6x, target %q]",
		e.mode, e.uid, e.gid, time.Unix(0, e.modified).UTC().Format(time.RFC3339Nano), e.size, e.sum, e.target)
}

// verify fails unless dir holds exactly t.
func (t tree) verify(ctx context.Context, dir string) error {
	got, err := read(ctx, dir)
	if err != nil {
		return err
	}
	if found := t.differences(got); len(found) > 0 {
		return fmt.Errorf("%d differences in %q; the first: %s", len(found), dir, found[0])
	}
	return nil
}
