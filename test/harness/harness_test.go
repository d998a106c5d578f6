package harness_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/test/harness"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestKillRestartAndClose(t *testing.T) {
	ctx := t.Context()
	plugin := harness.StartForTest(t, harness.Config{Devices: []string{pooltest.Image(t, 1<<30)}})
	volume, err := plugin.CreateVolume(ctx, "volume", 16<<20)
	must(t, err)
	dir, err := plugin.Mount(ctx, volume)
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "file"), []byte("kept"), 0o644))
	must(t, harness.SyncDir(dir))

	must(t, plugin.Kill())
	must(t, plugin.Restart(ctx))
	dir, err = plugin.Mount(ctx, volume)
	must(t, err)
	if got, err := os.ReadFile(filepath.Join(dir, "file")); string(got) != "kept" {
		t.Errorf("after a restart the file holds %q (%v)", got, err)
	}

	// Close has to deal with stale mounts, and no plugin to ask.
	must(t, plugin.Kill())
	must(t, plugin.Close())
	if _, err := os.Lstat(plugin.Dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%s is still there (%v)", plugin.Dir, err)
	}
}

func TestStartReportsRefusal(t *testing.T) {
	pooltest.NeedFUSE(t)
	missing := filepath.Join(t.TempDir(), "missing.img")
	plugin, err := harness.Start(t.Context(), harness.Config{Devices: []string{missing}})
	if err == nil {
		must(t, plugin.Close())
	}
	if err == nil || !strings.Contains(err.Error(), missing) {
		t.Errorf("got %v, want the plugin's own message about %s", err, missing)
	}
}
