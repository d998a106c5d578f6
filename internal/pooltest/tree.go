package pooltest

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Tree describes everything in and below a directory, by relative path. The directory itself is ".".
type Tree map[string]Node

// Node is what any reader of a filesystem should agree on about one name.
type Node struct {
	Mode, UID, GID uint32
	Mtime          int64  // in nanoseconds
	Rdev           uint64 // as unix.Mkdev
	Size, Nlink    uint64 // 0 for a directory
	Contents       string // a file's SHA-256, or a symlink's target
	Xattrs         string // sorted names, each with its value's SHA-256
	FirstName      string // the first path in sorted order to the same inode
}

// ReadDirTree describes a directory of a mounted filesystem.
func ReadDirTree(t testing.TB, dir string) Tree {
	t.Helper()
	b := newTreeBuilder()
	must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		must(t, err)
		var stat unix.Stat_t
		must(t, unix.Lstat(path, &stat))
		node := Node{
			Mode: stat.Mode, UID: stat.Uid, GID: stat.Gid, Mtime: stat.Mtim.Nano(), Rdev: stat.Rdev,
			Size: uint64(stat.Size), Xattrs: describeXattrs(readXattrs(t, path)),
			Nlink: uint64(stat.Nlink), //nolint:unconvert // it is narrower on arm64
		}
		switch stat.Mode & unix.S_IFMT {
		case unix.S_IFREG:
			data, err := os.ReadFile(path)
			must(t, err)
			node.Contents = digest(data)
		case unix.S_IFLNK:
			node.Contents, err = os.Readlink(path)
			must(t, err)
		}
		name, err := filepath.Rel(dir, path)
		b.add(name, inodeID{stat.Dev, stat.Ino}, node)
		return err
	}))
	return b.finish()
}

func readXattrs(t testing.TB, path string) map[string][]byte {
	t.Helper()
	buffer := make([]byte, 64<<10)
	n, err := unix.Llistxattr(path, buffer)
	must(t, err)
	xattrs := map[string][]byte{}
	for name := range strings.FieldsFuncSeq(string(buffer[:n]), func(r rune) bool { return r == 0 }) {
		n, err := unix.Lgetxattr(path, name, buffer)
		must(t, err)
		xattrs[name] = slices.Clone(buffer[:n])
	}
	return xattrs
}

// Under returns the part of the tree in and below a directory. The paths stay as they are.
func (tree Tree) Under(dir string) Tree {
	part := maps.Clone(tree)
	maps.DeleteFunc(part, func(path string, _ Node) bool { return !strings.HasPrefix(path+"/", dir+"/") })
	return part
}

// SameTree fails the test unless the trees are equal.
func SameTree(t testing.TB, got, want Tree) {
	t.Helper()
	if lines := got.differences(want); len(lines) > 0 {
		t.Fatalf("the trees differ at %d paths:\n%s", len(lines), strings.Join(lines[:min(len(lines), 10)], "\n"))
	}
}

func (tree Tree) differences(want Tree) []string {
	var lines []string
	for path, node := range want {
		if got, ok := tree[path]; !ok {
			lines = append(lines, fmt.Sprintf("%q is missing", path))
		} else if got != node {
			lines = append(lines, fmt.Sprintf("%q:\n   got %+v\n  want %+v", path, got, node))
		}
	}
	for path := range tree {
		if _, ok := want[path]; !ok {
			lines = append(lines, fmt.Sprintf("%q should not be there", path))
		}
	}
	slices.Sort(lines)
	return lines
}

type inodeID struct{ subvolume, number uint64 }

type treeBuilder struct {
	tree  Tree
	names map[inodeID][]string
}

func newTreeBuilder() treeBuilder { return treeBuilder{Tree{}, map[inodeID][]string{}} }

func (b treeBuilder) add(path string, id inodeID, node Node) {
	if node.Mode&unix.S_IFMT == unix.S_IFDIR { // filesystems count these in their own ways
		node.Size, node.Nlink = 0, 0
	} else {
		b.names[id] = append(b.names[id], path)
	}
	b.tree[path] = node
}

func (b treeBuilder) finish() Tree {
	for _, paths := range b.names {
		first := slices.Min(paths)
		for _, path := range paths {
			node := b.tree[path]
			node.FirstName = first
			b.tree[path] = node
		}
	}
	return b.tree
}

func describeXattrs(xattrs map[string][]byte) string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(xattrs)) {
		fmt.Fprintf(&text, "%q=%s ", name, digest(xattrs[name]))
	}
	return text.String()
}

func digest(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }
