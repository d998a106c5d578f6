package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cowpool/cowpool/internal/pooltest"
	"github.com/cowpool/cowpool/test/harness"
)

// asDemoEnv makes the test binary behave as the demo.
const asDemoEnv = "COWPOOL_TEST_AS_DEMO"

func TestMain(m *testing.M) {
	if os.Getenv(asDemoEnv) != "" {
		main()
		return
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// demo prepares a run of the program, and fails the test if it leaves anything behind.
func demo(t *testing.T, args ...string) *exec.Cmd {
	pooltest.NeedFUSE(t)
	plugin, err := harness.Binary("csi-plugin")
	must(t, err)
	temp, err := os.MkdirTemp("", "demo ") // t.TempDir is too long for a socket
	must(t, err)
	t.Cleanup(func() {
		if mounts, err := harness.MountsBelow(temp); err != nil || len(mounts) > 0 {
			t.Fatalf("left mounted: %q (%v)", mounts, err)
		}
		must(t, os.Remove(temp)) // fails unless it is empty
	})
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, os.Args[0], args...)
	cmd.Env = append(os.Environ(), asDemoEnv+"=1", "TMPDIR="+temp, harness.BinEnv+"="+filepath.Dir(plugin))
	return cmd
}

// oddFolder has an awkward name and one of each kind of entry.
func oddFolder(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), `-it's a "folder" $HOME; ü`)
	must(t, os.MkdirAll(filepath.Join(dir, "sub folder", "empty"), 0o755))
	for name, size := range map[string]int{"a": 10, "b\nnewline": 5000, "c\xff": 3 << 20, "d": 0, "sub folder/e": 1} {
		must(t, os.WriteFile(filepath.Join(dir, name), bytes.Repeat([]byte(name[:1]), size), 0o644))
	}
	must(t, os.Chmod(filepath.Join(dir, "d"), 0o751|os.ModeSetuid))
	must(t, os.Symlink("nowhere", filepath.Join(dir, "dangling")))
	must(t, unix.Mkfifo(filepath.Join(dir, "pipe"), 0o600))
	return dir
}

func TestOddFolder(t *testing.T) {
	source := oddFolder(t)
	image := filepath.Join(source, "inside, the 'source'.img")
	out, err := demo(t, "-source", source, "-keep", image).CombinedOutput()
	if err != nil || bytes.Count(out, []byte("identical to the source")) != 2 || !bytes.Contains(out, []byte("3 files differ")) {
		t.Fatalf("exit: %v\n%s", err, out)
	}
	pooltest.Check(t, image)
}

func TestBadArguments(t *testing.T) {
	source := oddFolder(t)
	existing := filepath.Join(source, "a")
	before, err := read(t.Context(), source)
	must(t, err)
	for message, args := range map[string][]string{
		"no such file":    {"-source", filepath.Join(source, "missing")},
		"is not a folder": {"-source", existing},
		"holds no file":   {"-source", t.TempDir()},
		"file exists":     {"-source", source, "-keep", existing},
	} {
		if out, err := demo(t, args...).CombinedOutput(); err == nil || !bytes.Contains(out, []byte(message)) {
			t.Errorf("%q: exit: %v, want a failure that says %q:\n%s", args, err, message, out)
		}
	}
	must(t, before.verify(t.Context(), source))
}

func TestInterrupt(t *testing.T) {
	source := t.TempDir()
	for i := range 2000 {
		must(t, os.WriteFile(filepath.Join(source, fmt.Sprint(i)), []byte("data"), 0o644))
	}
	image := filepath.Join(t.TempDir(), "pool.img")
	cmd := demo(t, "-source", source, "-keep", image)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	cmd.Stderr = cmd.Stdout
	must(t, cmd.Start())

	out := bufio.NewReader(pipe)
	for line := ""; !strings.Contains(line, "volumes/"+originalName); { // the volume is mounted
		line, err = out.ReadString('\n')
		must(t, err)
	}
	must(t, syscall.Kill(-cmd.Process.Pid, syscall.SIGINT)) // to the group, as a terminal does
	rest, err := io.ReadAll(out)
	must(t, err)
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 130 {
		t.Errorf("exit: %v, want status 130\n%s", err, rest)
	}
	pooltest.Check(t, image)
}

func TestVerifyNoticesChanges(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"bytes": func(path string) error {
			info, err := os.Stat(path)
			must(t, err)
			must(t, os.WriteFile(path, []byte("aaaaaaaaab"), 0o644))
			return os.Chtimes(path, time.Time{}, info.ModTime())
		},
		"mode":    func(path string) error { return os.Chmod(path, 0o700) },
		"time":    func(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(1, 0)) },
		"missing": os.Remove,
		"extra":   func(path string) error { return os.Mkdir(path+"2", 0o755) },
	} {
		dir := oddFolder(t)
		before, err := read(t.Context(), dir)
		must(t, err)
		must(t, change(filepath.Join(dir, "a")))
		if before.verify(t.Context(), dir) == nil {
			t.Errorf("%s: the change was not noticed", name)
		}
	}
}
