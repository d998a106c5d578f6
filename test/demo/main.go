// Demo starts the node plugin on an image file and, over its CSI socket, copies
// a folder into a volume, snapshots it, damages it, restores and clones it, and
// compares the bytes. "make demo" runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/test/harness"
)

func main() {
	source := flag.String("source", "", "the `folder` to copy; it is only read")
	keep := flag.String("keep", "", "make the pool's image at this new `path`, and keep it")
	flag.Parse()
	if *source == "" || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	harness.Main(func(ctx context.Context) error {
		// The source is listed before anything is made, so it may hold the image's folder.
		s, err := newStory(ctx, os.Stdout, *source)
		if err != nil {
			return err
		}
		return run(ctx, s, *keep)
	})
}

// run tells the story on a new pool, and removes the pool unless keep names it.
func run(ctx context.Context, s *story, keep string) error {
	// Room for three claims, the snapshot and metadata. The image is sparse.
	config := harness.Config{ImageSize: 5*s.claim + 1<<30}
	imageDir := os.TempDir()
	if keep != "" {
		imageDir = filepath.Dir(keep)
	}
	if err := harness.NeedSpace(imageDir, s.claim+128<<20); err != nil {
		return fmt.Errorf("cannot place the image (TMPDIR or KEEP moves it): %w", err)
	}
	if keep != "" {
		if err := createKeptImage(keep, config.ImageSize); err != nil {
			return fmt.Errorf("cannot keep the image: %w", err)
		}
		config.Devices = []string{keep}
		defer fmt.Fprintf(s.out, "The pool is kept in %q.\n", keep)
	}

	fmt.Fprintf(s.out, "Plugin  csi-plugin node, on a sparse image file of %s\n\n", harness.Size(config.ImageSize))
	err := harness.Run(ctx, config, func(plugin *harness.Plugin) error {
		if err := s.tell(ctx, plugin); err != nil {
			return err
		}
		if err := plugin.Shutdown(); err != nil {
			return err
		}
		return check(ctx, s.out, plugin.Devices[0])
	})
	if err == nil {
		fmt.Fprintln(s.out, "Cleaned up: nothing is left running or mounted.")
	}
	return err
}

// createKeptImage gives the file to the user behind sudo, if there is one.
func createKeptImage(path string, size int64) error {
	if err := harness.CreateImage(path, size); err != nil {
		return err
	}
	uid, uidErr := strconv.Atoi(os.Getenv("SUDO_UID"))
	gid, gidErr := strconv.Atoi(os.Getenv("SUDO_GID"))
	if uidErr == nil && gidErr == nil {
		_ = os.Lchown(path, uid, gid) // a courtesy, which some filesystems refuse
	}
	return nil
}

func check(ctx context.Context, out io.Writer, image string) error {
	switch _, err := pooltest.Verify(ctx, image); {
	case errors.Is(err, exec.ErrNotFound):
		fmt.Fprintln(out, "btrfs check is not installed, so it was not run.")
	case err != nil:
		return err
	default:
		fmt.Fprintln(out, "The pool is plain btrfs: btrfs check finds no error.")
	}
	return nil
}
