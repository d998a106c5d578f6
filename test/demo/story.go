package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/cowpool/cowpool/test/harness"
)

// The CSI names, which are also the subvolumes' names in the pool.
const (
	originalName = "original"
	snapshotName = "before-damage"
	restoredName = "restored"
	cloneName    = "clone"
)

// story is the demo's steps and what they hand on to each other.
type story struct {
	out    io.Writer
	source string
	tree   tree
	claim  int64

	plugin                    *harness.Plugin
	original, restored, clone *csi.Volume
	snapshot                  *csi.Snapshot
	originalDir               string
	damaged                   tree
}

func newStory(ctx context.Context, out io.Writer, source string) (*story, error) {
	dir, err := filepath.EvalSymlinks(source)
	if err != nil {
		return nil, fmt.Errorf("cannot read the source: %w", err)
	}
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return nil, errors.Join(fmt.Errorf("the source %q is not a folder", source), err)
	}
	t, special, err := list(ctx, dir)
	if err != nil {
		return nil, fmt.Errorf("cannot read the source: %w", err)
	}
	files := len(t.files())
	if files == 0 {
		return nil, fmt.Errorf("the source %q holds no file to damage", source)
	}
	fmt.Fprintf(out, "Source  %q: %d files, %s\n", source, files, t.bytes())
	if special > 0 {
		fmt.Fprintf(out, "        leaving out %d sockets, pipes or devices\n", special)
	}
	// A claim counts whole blocks, and a little for each inode and name.
	const perEntry, spare, mib = 6 << 10, 16 << 20, 1 << 20
	claim := (int64(t.bytes()) + int64(len(t))*perEntry + spare) / mib * mib
	return &story{out: out, source: dir, tree: t, claim: claim}, nil
}

func (s *story) tell(ctx context.Context, plugin *harness.Plugin) error {
	s.plugin = plugin
	steps := []struct {
		title string
		do    func(context.Context) (note string, err error)
	}{
		{"Create and mount a volume", s.provision},
		{"Copy the folder in", s.fill},
		{"Snapshot the volume", s.takeSnapshot},
		{"Damage the volume", s.spoil},
		{"Restore the snapshot", s.restore},
		{"Clone the restored volume", s.makeClone},
		{"Compare the damaged volume", s.compareDamaged},
		{"Compare the restored volume", func(ctx context.Context) (string, error) { return s.compare(ctx, s.restored) }},
		{"Compare the clone", func(ctx context.Context) (string, error) { return s.compare(ctx, s.clone) }},
	}

	var used harness.Size
	fmt.Fprintf(s.out, "  %-28s %9s %11s\n", "", "time", "pool used")
	for _, step := range steps {
		fmt.Fprintf(s.out, "  %-28s ", step.title)
		start := time.Now()
		note, err := step.do(ctx)
		if err != nil {
			return err
		}
		took := time.Since(start)
		if used, err = plugin.SpaceUsed(ctx); err != nil {
			return err
		}
		fmt.Fprintf(s.out, "%9s %11s   %s\n", duration(took), used, note)
	}

	held := s.damaged.bytes() + 3*s.tree.bytes()
	fmt.Fprintf(s.out, "\nThree volumes and a snapshot hold %s of files in %s of the pool", held, used)
	if held > used {
		fmt.Fprintf(s.out, ": sharing saves %s", held-used)
	}
	fmt.Fprintln(s.out, ".")
	return nil
}

func duration(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

func (s *story) provision(ctx context.Context) (note string, err error) {
	if s.original, err = s.plugin.CreateVolume(ctx, originalName, s.claim); err != nil {
		return "", err
	}
	s.originalDir, err = s.plugin.Mount(ctx, s.original)
	return fmt.Sprintf("volumes/%s, %s", originalName, harness.Size(s.claim)), err
}

func (s *story) fill(ctx context.Context) (string, error) {
	if err := s.tree.copy(ctx, s.source, s.originalDir); err != nil {
		return "", err
	}
	return "through FUSE, then fsync", harness.SyncDir(s.originalDir)
}

func (s *story) takeSnapshot(ctx context.Context) (note string, err error) {
	s.snapshot, err = s.plugin.Snapshot(ctx, snapshotName, s.original)
	return "snapshots/" + snapshotName, err
}

func (s *story) spoil(ctx context.Context) (string, error) {
	n, err := damage(ctx, s.tree, s.originalDir)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("%d files deleted, overwritten or cut", n), harness.SyncDir(s.originalDir)
}

func (s *story) restore(ctx context.Context) (note string, err error) {
	s.restored, err = s.plugin.Restore(ctx, restoredName, s.claim, s.snapshot)
	return "volumes/" + restoredName, err
}

func (s *story) makeClone(ctx context.Context) (note string, err error) {
	s.clone, err = s.plugin.Clone(ctx, cloneName, s.claim, s.restored)
	return "volumes/" + cloneName, err
}

func (s *story) compareDamaged(ctx context.Context) (note string, err error) {
	if s.damaged, err = read(ctx, s.originalDir); err != nil {
		return "", err
	}
	n := len(s.tree.files().differences(s.damaged.files()))
	if n == 0 {
		return "", errors.New("the damage left no trace")
	}
	return fmt.Sprintf("%d files differ from the source", n), nil
}

func (s *story) compare(ctx context.Context, volume *csi.Volume) (string, error) {
	dir, err := s.plugin.Mount(ctx, volume)
	if err != nil {
		return "", err
	}
	return "identical to the source", s.tree.verify(ctx, dir)
}
