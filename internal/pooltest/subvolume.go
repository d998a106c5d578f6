package pooltest

import (
	"path"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/pkg/fscore"
)

// ReadTree describes a subvolume, with those nested in it, as the engine reads it.
func ReadTree(t testing.TB, s *fscore.Subvolume) Tree {
	t.Helper()
	b := newTreeBuilder()
	b.addInode(t, ".", s, fscore.RootIno)
	return b.finish()
}

func (b treeBuilder) addInode(t testing.TB, name string, s *fscore.Subvolume, ino fscore.Ino) {
	t.Helper()
	attr, err := s.Stat(ino)
	must(t, err)
	node := Node{
		Mode: attr.Mode, UID: attr.UID, GID: attr.GID, Mtime: attr.Mtime.UnixNano(), Rdev: attr.Rdev,
		Size: attr.Size, Nlink: uint64(attr.Nlink), Xattrs: describeXattrs(Xattrs(t, s, ino)),
	}
	switch attr.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		node.Contents = digest(ReadFile(t, s, ino))
	case unix.S_IFLNK:
		node.Contents, err = s.Readlink(ino)
		must(t, err)
	case unix.S_IFDIR:
		for _, entry := range Entries(t, s, ino) {
			owner := s
			if entry.Subvolume != 0 {
				owner, err = s.Pool().Subvolume(entry.Subvolume)
				must(t, err)
			}
			b.addInode(t, path.Join(name, entry.Name), owner, entry.Ino)
		}
	}
	b.add(name, inodeID{s.ID(), uint64(ino)}, node)
}

// ReadFile returns all of a file.
func ReadFile(t testing.TB, s *fscore.Subvolume, ino fscore.Ino) []byte {
	t.Helper()
	attr, err := s.Stat(ino)
	must(t, err)
	data := make([]byte, attr.Size+1)
	for i := range data { // a hole must be filled in, not skipped
		data[i] = 0xee
	}
	n, err := s.Read(ino, 0, data)
	if err != nil || uint64(n) != attr.Size {
		t.Fatalf("read inode %d of subvolume %d: got %d of %d bytes, error %v", ino, s.ID(), n, attr.Size, err)
	}
	return data[:n]
}

// Entries returns all of a directory, which it reads in small pages.
func Entries(t testing.TB, s *fscore.Subvolume, dir fscore.Ino) []fscore.Entry {
	t.Helper()
	var entries []fscore.Entry
	for cookie := uint64(0); ; {
		page, err := s.ReadDir(dir, cookie, 37)
		must(t, err)
		if len(page) == 0 {
			return entries
		}
		for _, entry := range page {
			if entry.Cookie <= max(cookie, 2) {
				t.Fatalf("directory %d: cookie %d follows %d", dir, entry.Cookie, cookie)
			}
			cookie = entry.Cookie
		}
		entries = append(entries, page...)
	}
}

// Xattrs returns all of an inode's extended attributes.
func Xattrs(t testing.TB, s *fscore.Subvolume, ino fscore.Ino) map[string][]byte {
	t.Helper()
	names, err := s.XattrNames(ino)
	must(t, err)
	xattrs := map[string][]byte{}
	for _, name := range names {
		xattrs[name], err = s.Xattr(ino, name)
		must(t, err)
	}
	if len(xattrs) != len(names) {
		t.Fatalf("inode %d lists an xattr twice: %q", ino, names)
	}
	return xattrs
}

// Charge counts from scratch what a subvolume's named inodes cost its claim.
// It takes the bytes of each file's data from Attr.Allocated.
func Charge(t testing.TB, s *fscore.Subvolume) fscore.Usage {
	t.Helper()
	var usage fscore.Usage
	seen := map[fscore.Ino]bool{}
	for queue := []fscore.Ino{fscore.RootIno}; len(queue) > 0; queue = queue[1:] {
		ino := queue[0]
		if seen[ino] {
			continue
		}
		seen[ino] = true
		attr, err := s.Stat(ino)
		must(t, err)
		usage.Inodes++
		usage.Bytes += fscore.InodeCharge
		for name, value := range Xattrs(t, s, ino) {
			usage.Bytes += uint64(fscore.XattrCharge + len(name) + len(value))
		}
		if attr.Mode&unix.S_IFMT != unix.S_IFDIR {
			usage.Bytes += attr.Allocated
			continue
		}
		for _, entry := range Entries(t, s, ino) {
			usage.Bytes += fscore.NameCharge
			queue = append(queue, entry.Ino)
		}
	}
	return usage
}
