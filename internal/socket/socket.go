// Package socket listens on and dials Unix sockets that only their owner can use,
// at paths of any length.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxAddress is the longest path that fits in a sockaddr_un.
const maxAddress = 107

// Listen makes a socket of mode 0600, which Close removes. It replaces one that a
// dead process left, but neither a live one nor any other file.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	if err := removeDead(ctx, path); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		// Before bind, so that the socket is never open to others.
		var chmodErr error
		err := conn.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	l, err := withAddress(path, func(address string) (net.Listener, error) { return config.Listen(ctx, "unix", address) })
	if err != nil {
		return nil, fmt.Errorf("listening on %q: %w", path, err)
	}
	l.(*net.UnixListener).SetUnlinkOnClose(false) // its address may have led through a descriptor
	return listener{Listener: l, close: sync.OnceValue(func() error { return errors.Join(os.Remove(path), l.Close()) })}, nil
}

type listener struct {
	net.Listener

	close func() error
}

func (l listener) Close() error { return l.close() }

// Dial connects to a socket.
func Dial(ctx context.Context, path string) (net.Conn, error) {
	return withAddress(path, func(address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	})
}

func removeDead(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%q exists and is not a socket", path)
	}
	conn, err := Dial(ctx, path)
	if err == nil {
		return errors.Join(fmt.Errorf("another process is serving %q", path), conn.Close())
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return fmt.Errorf("cannot tell whether %q is in use: %w", path, err)
	}
	return os.Remove(path)
}

// withAddress shortens a long path by going through a descriptor of its folder.
func withAddress[T any](path string, use func(address string) (T, error)) (result T, err error) {
	// Being absolute also keeps a leading "@" from meaning the abstract namespace, which has no permissions.
	if path, err = filepath.Abs(path); err != nil {
		return result, err
	}
	if len(path) <= maxAddress {
		return use(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return result, err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}
