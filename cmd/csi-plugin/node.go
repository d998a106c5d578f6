package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"

	"github.com/cowpool/cowpool/internal/admin"
	"github.com/cowpool/cowpool/internal/catalog"
	"github.com/cowpool/cowpool/internal/pools"
	"github.com/cowpool/cowpool/internal/socket"
	"github.com/cowpool/cowpool/internal/version"
	"github.com/cowpool/cowpool/pkg/driver"
)

// stopGrace is how long running calls get before they are cancelled. It leaves
// most of a pod's default 30 seconds for the last commit.
const stopGrace = 10 * time.Second

// cleanerGrace is how long a stopping plugin goes on freeing deleted volumes.
const cleanerGrace = 5 * time.Second

// nodePlugin is the running plugin.
type nodePlugin struct {
	flags  *nodeFlags
	log    *slog.Logger
	health health

	failed chan error     // the first server that stopped by itself
	undo   []func() error // run last to first
}

// runNode serves until ctx ends. Then it stops the calls, drops the mounts and commits.
func runNode(ctx context.Context, flags *nodeFlags, log *slog.Logger) error {
	n := &nodePlugin{flags: flags, log: log, failed: make(chan error, 1)}
	err := n.start(context.WithoutCancel(ctx))
	if err == nil {
		select {
		case <-ctx.Done():
		case err = <-n.failed:
		}
		log.Info("stopping")
	}
	n.health.driver.Store(nil)
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (n *nodePlugin) atStop(undo func() error) { n.undo = append(n.undo, undo) }

// start takes its addresses before its devices, so that a wrong address formats
// nothing. Callers that come while the pool is opening wait in the sockets' queues.
func (n *nodePlugin) start(ctx context.Context) error {
	if err := n.lockStateDir(); err != nil {
		return err
	}
	csiListener, err := n.listen(ctx, n.flags.socketPath())
	if err != nil {
		return err
	}
	adminListener, err := n.listen(ctx, admin.SocketPath(n.flags.stateDir))
	if err != nil {
		return err
	}
	if n.flags.httpAddress != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", n.flags.httpAddress)
		if err != nil {
			return fmt.Errorf("--http-address: %w", err)
		}
		n.log.Info("serving health checks", "address", listener.Addr().String())
		n.serveHTTP(listener, n.health.handler())
	}

	catalogs, err := n.openPools()
	if err != nil {
		return err
	}
	d, err := driver.New(driver.Config{NodeID: n.flags.nodeID, Pools: catalogs, Logger: n.log})
	if err != nil {
		return err
	}
	n.atStop(d.Close)
	n.serveHTTP(adminListener, admin.Handler(catalogs))
	n.health.driver.Store(d)
	n.serveCSI(csiListener, d.NewServer())
	n.log.Info("serving CSI", "driver", driver.Name, "version", version.String(), "endpoint", n.flags.endpoint, "node", n.flags.nodeID)
	return nil
}

func (n *nodePlugin) lockStateDir() error {
	if err := os.MkdirAll(n.flags.stateDir, 0o700); err != nil {
		return fmt.Errorf("--state-dir: %w", err)
	}
	lock, err := os.OpenFile(filepath.Join(n.flags.stateDir, "node.lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return fmt.Errorf("--state-dir: %w", err)
	}
	n.atStop(lock.Close)
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("the state directory %q is in use by another plugin, so %q was not opened; stop that plugin first",
			n.flags.stateDir, n.flags.devices)
	}
	return os.NewSyscallError("flock", err)
}

func (n *nodePlugin) listen(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, err
	}
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return nil, err
	}
	n.atStop(listener.Close)
	return listener, nil
}

func (n *nodePlugin) openPools() (map[string]*catalog.Catalog, error) {
	log := n.log.With("pool", driver.DefaultPool)
	pool, err := pools.Provision(n.flags.devices, pools.ProvisionOptions{Adopt: n.flags.adopt, Logger: log})
	if err != nil {
		return nil, err
	}
	n.atStop(func() error {
		// A half-freed subvolume is valid, but btrfs check --mode=lowmem takes it for damage.
		ctx, cancel := context.WithTimeout(context.Background(), cleanerGrace)
		defer cancel()
		_ = pool.Reclaim(ctx) // the next start goes on from there, and Close reports a failure
		return pool.Close()
	})
	c, err := catalog.Open(pool.Pool, catalog.Options{Overcommit: n.flags.overcommit, Logger: log})
	if err != nil {
		return nil, fmt.Errorf("opening the catalog on %q: %w", n.flags.devices, err)
	}
	log.Info("opened the pool", "uuid", c.UUID().String(), "capacity", pool.Space().Capacity,
		"volumes", len(c.List(catalog.Volume)), "snapshots", len(c.List(catalog.Snapshot)))
	return map[string]*catalog.Catalog{driver.DefaultPool: c}, nil
}

func (n *nodePlugin) serveCSI(listener net.Listener, server *grpc.Server) {
	n.serve(func() error { return server.Serve(listener) })
	n.atStop(func() error {
		impatient := time.AfterFunc(stopGrace, server.Stop)
		defer impatient.Stop()
		server.GracefulStop()
		return nil
	})
}

func (n *nodePlugin) serveHTTP(listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	n.serve(func() error { return server.Serve(listener) })
	n.atStop(server.Close)
}

// serve runs a server. Its end matters only while runNode is still waiting.
func (n *nodePlugin) serve(run func() error) {
	go func() {
		select {
		case n.failed <- run():
		default:
		}
	}()
}
