package harness

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// BinEnv names the variable that points to a folder with csi-plugin and
// cowpool already built. The Makefile sets it, so that root never compiles.
const BinEnv = "COWPOOL_BIN"

// Binary returns the path of "csi-plugin" or "cowpool". Unless BinEnv is set,
// the first call builds both into the module's bin folder.
func Binary(name string) (string, error) {
	dir, err := binDir()
	if err != nil {
		return "", err
	}
	return filepath.Join(dir, name), nil
}

var binDir = sync.OnceValues(func() (string, error) {
	if dir := os.Getenv(BinEnv); dir != "" {
		return filepath.Abs(dir)
	}
	goMod, err := output(exec.Command("go", "env", "GOMOD"))
	if err != nil {
		return "", err
	}
	module := filepath.Dir(strings.TrimSpace(string(goMod)))
	dir := filepath.Join(module, "bin")
	return dir, build(module, dir)
})

func build(module, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	// Several test packages get here at once.
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", dir, err)
	}
	cmd := exec.Command("go", "build", "-o", dir+"/", "./cmd/...")
	cmd.Dir = module
	_, err = output(cmd)
	return err
}

// Cowpool runs the cowpool command and returns its standard output.
func Cowpool(ctx context.Context, args ...string) ([]byte, error) {
	path, err := Binary("cowpool")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return output(exec.CommandContext(ctx, path, args...))
}

// output is cmd.Output with what the command said in the error.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return stdout, fmt.Errorf("%q: %w\n%s%s", cmd.Args, err, stdout, &stderr)
	}
	return stdout, nil
}
