package socket

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSocketIsPrivateAtAnyLength(t *testing.T) {
	for _, folder := range []string{"s", strings.Repeat("long", 50)} {
		path := filepath.Join(t.TempDir(), folder, "a.sock")
		must(t, os.Mkdir(filepath.Dir(path), 0o755))
		listener, err := Listen(t.Context(), path)
		must(t, err)
		if info, err := os.Stat(path); err != nil || info.Mode() != fs.ModeSocket|0o600 {
			t.Errorf("got %v, %v", info, err)
		}
		if _, err := Listen(t.Context(), path); err == nil {
			t.Error("a live socket was replaced")
		}
		conn, err := Dial(t.Context(), path)
		must(t, err)
		must(t, errors.Join(conn.Close(), listener.Close(), listener.Close()))
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the socket stays: %v", err)
		}
	}
}

func TestOnlyADeadSocketIsReplaced(t *testing.T) {
	t.Chdir(t.TempDir())
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: "dead"})
	must(t, err)
	dead.SetUnlinkOnClose(false)
	must(t, dead.Close())
	listener, err := Listen(t.Context(), "dead")
	must(t, err)
	must(t, listener.Close())

	must(t, os.WriteFile("file", []byte("kept"), 0o600))
	_, err = Listen(t.Context(), "file")
	if data, _ := os.ReadFile("file"); err == nil || string(data) != "kept" {
		t.Errorf("got %v, and the file holds %q", err, data)
	}
}
