// Package driver is cowpool's CSI plugin for one node: the Identity, Controller and
// Node services over that node's pools.
//
// Each call validates its request, hands it to the catalog or the mount manager,
// and returns their errors as they are; statusOf turns those into gRPC codes. The
// driver keeps no state that a restart could lose. docs/driver.md describes the calls.
package driver

import (
	"context"
	"fmt"
	"log/slog"
	"path"
	"time"
	"unicode/utf8"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/cowpool/cowpool/internal/catalog"
	"github.com/cowpool/cowpool/internal/inflight"
	"github.com/cowpool/cowpool/internal/mounts"
)

const (
	// Name is the driver's name in a StorageClass.
	Name = "csi.cowpool.io"
	// DefaultPool is the pool of a StorageClass that names none.
	DefaultPool = "default"

	maxNodeID = 256 // CSI's limit
)

// Config describes a node.
type Config struct {
	NodeID string
	// Pools are the node's pools by name. They stay the caller's, to close after the Driver.
	Pools map[string]*catalog.Catalog
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Driver is a node's plugin.
type Driver struct {
	nodeID   string
	topology topology
	pools    poolSet
	mounts   *mounts.Manager
	log      *slog.Logger

	// creating holds the names being created, which are unique across the pools.
	creating inflight.Set[itemName]
}

type itemName struct {
	kind catalog.Kind
	name string
}

// CheckNodeID tells whether CSI can carry a node id.
func CheckNodeID(id string) error {
	if id == "" || len(id) > maxNodeID || !utf8.ValidString(id) {
		return fmt.Errorf("the node id must be 1 to %d bytes of UTF-8, and %q (%d bytes) is not", maxNodeID, id, len(id))
	}
	return nil
}

// New returns a Driver with nothing mounted.
func New(config Config) (*Driver, error) {
	if err := CheckNodeID(config.NodeID); err != nil {
		return nil, err
	}
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	return &Driver{
		nodeID:   config.NodeID,
		topology: topologyOf(config.NodeID),
		pools:    config.Pools,
		mounts:   mounts.NewManager(config.Logger),
		log:      config.Logger,
	}, nil
}

// NewServer returns a gRPC server with the three services. Stopping it waits for running calls.
func (d *Driver) NewServer() *grpc.Server {
	server := grpc.NewServer(grpc.UnaryInterceptor(d.intercept), grpc.WaitForHandlers(true))
	csi.RegisterIdentityServer(server, &identity{Driver: d})
	csi.RegisterControllerServer(server, &controller{Driver: d})
	csi.RegisterNodeServer(server, &node{Driver: d})
	return server
}

// Health tells why a pool has turned read-only, or returns nil.
func (d *Driver) Health() error { return d.pools.failure() }

// Close stops serving the mounted volumes. Stop the gRPC server first.
func (d *Driver) Close() error { return d.mounts.Close() }

// intercept gives each error its code, and logs the call. It logs no request, since those carry secrets.
func (d *Driver) intercept(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	start := time.Now()
	response, err := handle(ctx, request)
	attrs := append(subjectOf(request), slog.String("method", path.Base(info.FullMethod)), slog.Duration("took", time.Since(start)))
	if err == nil {
		d.log.LogAttrs(ctx, slog.LevelDebug, "call", attrs...)
		return response, nil
	}
	s := statusOf(err)
	level := slog.LevelWarn
	if s.Code() == codes.Internal || s.Code() == codes.Unavailable {
		level = slog.LevelError
	}
	d.log.LogAttrs(ctx, level, "call failed", append(attrs, slog.String("code", s.Code().String()), slog.String("error", s.Message()))...)
	return nil, s.Err()
}

func subjectOf(request any) []slog.Attr {
	switch r := request.(type) {
	case interface{ GetName() string }:
		return []slog.Attr{slog.String("name", r.GetName())}
	case interface{ GetVolumeId() string }:
		return []slog.Attr{slog.String("volume", r.GetVolumeId())}
	case interface{ GetSnapshotId() string }:
		return []slog.Attr{slog.String("snapshot", r.GetSnapshotId())}
	}
	return nil
}
