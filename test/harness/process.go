package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// process is one run of the plugin.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited is closed
}

func startProcess(cmd *exec.Cmd) (*process, error) {
	// Its own group keeps Ctrl-C from the plugin, which must outlive its
	// mounts. Pdeathsig ends it if we crash.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	p := &process{cmd: cmd, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Pdeathsig follows the thread that forked, so that thread has to stay.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// signal sends sig and waits for the exit.
func (p *process) signal(sig syscall.Signal) error {
	switch err := p.cmd.Process.Signal(sig); {
	case errors.Is(err, os.ErrProcessDone):
		<-p.exited
		return fmt.Errorf("the plugin had already ended (%s)", p.cmd.ProcessState)
	case err != nil:
		return err
	}
	select {
	case <-p.exited:
		return nil
	case <-time.After(exitTimeout):
		return fmt.Errorf("the plugin (pid %d) still runs %s after signal %d", p.cmd.Process.Pid, exitTimeout, sig)
	}
}

func (p *process) stop() error {
	err := p.signal(syscall.SIGTERM)
	switch {
	case p.running():
		// SIGQUIT makes Go write every goroutine's stack to the log, and exit.
		if p.signal(syscall.SIGQUIT) != nil {
			err = errors.Join(err, p.signal(syscall.SIGKILL))
		}
		return err
	case err == nil && p.err != nil:
		return fmt.Errorf("the plugin did not stop cleanly: %w", p.err)
	}
	return err
}

func (p *process) peakResident() (Size, error) {
	path := fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)
	status, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(status)) {
		if f := strings.Fields(line); len(f) == 3 && f[0] == "VmHWM:" && f[2] == "kB" {
			kib, err := strconv.ParseInt(f[1], 10, 64)
			return Size(kib << 10), err
		}
	}
	return 0, fmt.Errorf("no VmHWM in %s", path)
}
