package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/test/harness"
)

// TestGoSourceTree runs the demo on Go's own source, hands the pool to the
// kernel to read and change, and then takes it back.
func TestGoSourceTree(t *testing.T) {
	pooltest.NeedFUSE(t)
	pooltest.NeedTool(t, "btrfs")
	ctx := t.Context()
	goRoot := strings.TrimSpace(pooltest.Run(t, "go", "env", "GOROOT"))
	image := filepath.Join(t.TempDir(), "kept.img")

	s, err := newStory(ctx, t.Output(), filepath.Join(goRoot, "src"))
	must(t, err)
	if len(s.tree) < 5000 {
		t.Fatalf("%s has only %d entries", s.source, len(s.tree))
	}
	must(t, run(ctx, s, image))
	pooltest.Check(t, image)

	top, unmount := pooltest.KernelMount(t, image)
	volumeDir := func(name string) string { return filepath.Join(top, "volumes", name) }
	snapshotDir := filepath.Join(top, "snapshots", snapshotName)
	for _, dir := range []string{snapshotDir, volumeDir(restoredName), volumeDir(cloneName)} {
		must(t, s.tree.verify(ctx, dir))
	}
	must(t, s.damaged.verify(ctx, volumeDir(originalName)))
	sameBytes(t, s.source, volumeDir(cloneName))
	sameBytes(t, damagedCopy(t, s), volumeDir(originalName))

	// Each volume loses a different folder, so that they share ever less.
	written := map[*csi.Volume]tree{
		s.original: change(t, volumeDir(originalName), "net"),
		s.restored: change(t, volumeDir(restoredName), "runtime"),
		s.clone:    change(t, volumeDir(cloneName), "cmd"),
	}
	must(t, s.tree.verify(ctx, snapshotDir))
	deleteSubvolume(t, top, snapshotDir)
	unmount()
	pooltest.Check(t, image)

	plugin := harness.StartForTest(t, harness.Config{Devices: []string{image}})
	for volume, want := range written {
		dir, err := plugin.Mount(ctx, volume)
		must(t, err)
		must(t, want.verify(ctx, dir))
		must(t, os.RemoveAll(filepath.Join(dir, "go")))
	}
	// The snapshot's record has outlived its subvolume.
	if _, err := plugin.Restore(ctx, "too-late", s.claim, s.snapshot); err == nil {
		t.Error("the plugin restored a snapshot that the kernel has deleted")
	}
	must(t, plugin.DeleteSnapshot(ctx, s.snapshot))
}

// sameBytes is a second opinion, which shares no code with the demo.
func sameBytes(t *testing.T, a, b string) {
	t.Helper()
	pooltest.Run(t, "diff", "--recursive", "--brief", "--no-dereference", a, b)
}

// damagedCopy is what the damaged volume should hold, made without cowpool.
func damagedCopy(t *testing.T, s *story) string {
	dir := t.TempDir()
	must(t, slices.Clone(s.tree).copy(t.Context(), s.source, dir))
	_, err := damage(t.Context(), s.tree, dir)
	must(t, err)
	return dir
}

// change deletes, renames, creates, overwrites and truncates in a copy of Go's
// source, and returns what the copy then holds.
func change(t *testing.T, dir, doomed string) tree {
	must(t, os.RemoveAll(filepath.Join(dir, doomed)))
	must(t, os.Rename(filepath.Join(dir, "fmt"), filepath.Join(dir, "os", "moved")))
	must(t, os.WriteFile(filepath.Join(dir, "new"), []byte(strings.Repeat(doomed, 100_000)), 0o644))
	part, _, err := list(t.Context(), filepath.Join(dir, "go"))
	must(t, err)
	_, err = damage(t.Context(), part, filepath.Join(dir, "go"))
	must(t, err)
	changed, err := read(t.Context(), dir)
	must(t, err)
	return changed
}

// deleteSubvolume returns when the kernel's cleaner has freed the subvolume.
func deleteSubvolume(t *testing.T, top, subvolume string) {
	pooltest.Run(t, "btrfs", "subvolume", "delete", "--commit-after", subvolume)
	pooltest.Run(t, "btrfs", "filesystem", "sync", top) // wakes the cleaner
	pooltest.Run(t, "btrfs", "subvolume", "sync", top)
	if left := pooltest.Run(t, "btrfs", "subvolume", "list", "-d", top); left != "" {
		t.Fatalf("the kernel's cleaner has not finished:\n%s", left)
	}
}
