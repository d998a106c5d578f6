package catalog

import (
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/cowpool/cowpool/pkg/fscore"
)

const (
	catalogFolder = "catalog"
	headerFile    = "cowpool.json"
	headerPath    = catalogFolder + "/" + headerFile

	// folderMode keeps a host's other users out of the volumes when the whole pool is mounted.
	folderMode = 0o700
	// maxFileSize bounds what is read of a record, which someone else may have written.
	maxFileSize = 64 << 10
)

// folders are where one kind's subvolumes and records are. On a read-only catalog, zero is a missing one.
type folders struct{ subvolumes, records fscore.Ino }

func (k Kind) folder() string { return string(k) + "s" }

func (e *entry) subvolumePath() string { return path.Join(e.key.kind.folder(), fileName(e.Name)) }
func (e *entry) recordPath() string    { return path.Join(catalogFolder, e.subvolumePath()) }

var errNoFolder = errors.New("not a plain folder")

// Exists tells whether a pool has a catalog. It only reads. The error is for
// one that is there but cannot be used, such as ErrNewer.
func Exists(pool *fscore.Pool) (bool, error) { return hasHeader(pool.Top()) }

// CheckLayout tells whether Open would find the names it needs free, or already its own. It only reads.
func CheckLayout(pool *fscore.Pool) error {
	_, err := openLayout(pool.Top(), true)
	return err
}

func hasHeader(top *fscore.Subvolume) (bool, error) {
	dir, err := findFolder(top, fscore.RootIno, catalogFolder)
	if errors.Is(err, errNoFolder) {
		return false, nil
	}
	if err != nil || dir == 0 {
		return false, err
	}
	file, err := top.Lookup(dir, headerFile)
	if fscore.Errno(err) == syscall.ENOENT {
		return false, nil
	}
	var stored []byte
	if err == nil {
		stored, err = readFile(top, file)
	}
	if err == nil {
		err = checkVersion(stored)
	}
	switch {
	case errors.Is(err, ErrNewer):
		return true, fmt.Errorf("the catalog was %w; upgrade cowpool", err)
	case err != nil:
		return true, fmt.Errorf("%s is %w (%w); repair it through `cowpool mount`", headerPath, ErrDamaged, err)
	}
	return true, nil
}

// openLayout finds the catalog's folders and, unless readOnly, makes what is missing.
// The header comes last, so a catalog that was interrupted is simply made again.
func openLayout(top *fscore.Subvolume, readOnly bool) (map[Kind]folders, error) {
	found, err := hasHeader(top)
	if err != nil {
		return nil, err
	}
	// A first walk that only looks finds every obstacle before anything is written.
	_, all, err := walkLayout(top, findFolder)
	if err != nil || readOnly {
		return all, err
	}
	catalog, all, err := walkLayout(top, makeFolder)
	if err != nil {
		return nil, err
	}
	if !found {
		header := fmt.Appendf(nil, "{\"version\":%d}\n", formatVersion)
		if _, err := top.Apply(fscore.PutFile{Dir: catalog, Name: headerFile, Data: header}); err != nil {
			return nil, fmt.Errorf("writing %s: %w", headerPath, err)
		}
	}
	return all, top.Sync()
}

type folderFunc func(top *fscore.Subvolume, parent fscore.Ino, name string) (fscore.Ino, error)

func walkLayout(top *fscore.Subvolume, visit folderFunc) (catalog fscore.Ino, all map[Kind]folders, err error) {
	if catalog, err = visit(top, fscore.RootIno, catalogFolder); err != nil {
		return 0, nil, fmt.Errorf("/%s: %w", catalogFolder, err)
	}
	all = map[Kind]folders{}
	for _, kind := range kinds {
		var f folders
		if f.subvolumes, err = visit(top, fscore.RootIno, kind.folder()); err != nil {
			return 0, nil, fmt.Errorf("/%s: %w", kind.folder(), err)
		}
		if f.records, err = visit(top, catalog, kind.folder()); err != nil {
			return 0, nil, fmt.Errorf("/%s/%s: %w", catalogFolder, kind.folder(), err)
		}
		all[kind] = f
	}
	return catalog, all, nil
}

// findFolder returns zero where the folder or its parent is missing.
func findFolder(top *fscore.Subvolume, parent fscore.Ino, name string) (fscore.Ino, error) {
	if parent == 0 {
		return 0, nil
	}
	found, err := top.Lookup(parent, name)
	switch {
	case fscore.Errno(err) == syscall.ENOENT:
		return 0, nil
	case err != nil:
		return 0, err
	case found.Type != syscall.S_IFDIR || found.Subvolume != 0:
		return 0, fmt.Errorf("%w, and the catalog needs this name; rename it", errNoFolder)
	}
	return found.Ino, nil
}

func makeFolder(top *fscore.Subvolume, parent fscore.Ino, name string) (fscore.Ino, error) {
	if dir, err := findFolder(top, parent, name); err != nil || dir != 0 {
		return dir, err
	}
	made, err := top.Apply(fscore.Create{Dir: parent, Name: name, Mode: syscall.S_IFDIR | folderMode})
	return made.Attr.Ino, err
}

func readFile(top *fscore.Subvolume, file fscore.Entry) ([]byte, error) {
	if file.Type != syscall.S_IFREG {
		return nil, errors.New("it is not a regular file")
	}
	attr, err := top.Stat(file.Ino)
	if err != nil {
		return nil, err
	}
	if attr.Size > maxFileSize {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", attr.Size, maxFileSize)
	}
	data := make([]byte, attr.Size)
	n, err := top.Read(file.Ino, 0, data)
	return data[:n], err
}
