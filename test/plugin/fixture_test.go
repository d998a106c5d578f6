// Package plugin tests the real csi-plugin and cowpool programs from outside: through
// the CSI socket, the mounts, signals and the command line.
package plugin

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cowpool/cowpool/test/harness"
)

const mib = 1 << 20

// node is a running plugin, with calls that take their paths from the test.
type node struct {
	*harness.Plugin

	t *testing.T
}

func start(t *testing.T, args ...string) node {
	t.Helper()
	return node{harness.StartForTest(t, harness.Config{ImageSize: 512 * mib, Args: args}), t}
}

func (n node) path(name string) string { return filepath.Join(n.Dir, name) }

func (n node) volume(name string, size int64) *csi.Volume {
	n.t.Helper()
	volume, err := n.CreateVolume(n.t.Context(), name, size)
	must(n.t, err)
	return volume
}

func (n node) snapshot(name string, source *csi.Volume) *csi.Snapshot {
	n.t.Helper()
	snapshot, err := n.Snapshot(n.t.Context(), name, source)
	must(n.t, err)
	return snapshot
}

func (n node) restore(name string, size int64, source *csi.Snapshot) *csi.Volume {
	n.t.Helper()
	volume, err := n.Restore(n.t.Context(), name, size, source)
	must(n.t, err)
	return volume
}

func (n node) mount(volume *csi.Volume) string {
	n.t.Helper()
	dir, err := n.Mount(n.t.Context(), volume)
	must(n.t, err)
	return dir
}

func (n node) expand(volume *csi.Volume, size int64) {
	n.t.Helper()
	_, err := n.Controller.ControllerExpandVolume(n.t.Context(), &csi.ControllerExpandVolumeRequest{
		VolumeId: volume.GetVolumeId(), CapacityRange: &csi.CapacityRange{RequiredBytes: size},
	})
	must(n.t, err)
}

// crash kills the plugin and starts another.
func (n node) crash() {
	n.t.Helper()
	must(n.t, n.Kill())
	must(n.t, n.Restart(n.t.Context()))
}

func withFlags(flags []string) *csi.VolumeCapability {
	capability := harness.Capability()
	capability.GetMount().MountFlags = flags
	return capability
}

func (n node) stage(volume *csi.Volume, staging string, flags ...string) error {
	return errorOf(n.Node.NodeStageVolume(n.t.Context(), &csi.NodeStageVolumeRequest{
		VolumeId: volume.GetVolumeId(), StagingTargetPath: staging, VolumeCapability: withFlags(flags),
	}))
}

func publishRequest(volume *csi.Volume, staging, target string, flags ...string) *csi.NodePublishVolumeRequest {
	return &csi.NodePublishVolumeRequest{
		VolumeId: volume.GetVolumeId(), StagingTargetPath: staging, TargetPath: target, VolumeCapability: withFlags(flags),
	}
}

func (n node) publish(volume *csi.Volume, staging, target string, flags ...string) error {
	return errorOf(n.Node.NodePublishVolume(n.t.Context(), publishRequest(volume, staging, target, flags...)))
}

func (n node) unpublish(volume *csi.Volume, target string) error {
	return errorOf(n.Node.NodeUnpublishVolume(n.t.Context(), &csi.NodeUnpublishVolumeRequest{VolumeId: volume.GetVolumeId(), TargetPath: target}))
}

func (n node) unstage(volume *csi.Volume, staging string) error {
	return errorOf(n.Node.NodeUnstageVolume(n.t.Context(), &csi.NodeUnstageVolumeRequest{VolumeId: volume.GetVolumeId(), StagingTargetPath: staging}))
}

func (n node) stats(volume *csi.Volume, path string) ([]*csi.VolumeUsage, error) {
	response, err := n.Node.NodeGetVolumeStats(n.t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: volume.GetVolumeId(), VolumePath: path})
	return response.GetUsage(), err
}

// expectMounts checks that each of these paths has one mount, and that there are no others.
func (n node) expectMounts(want ...string) {
	n.t.Helper()
	got, err := harness.MountsBelow(n.Dir)
	must(n.t, err)
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		n.t.Errorf("mounted: %q, want %q", got, want)
	}
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	must(t, os.WriteFile(path, data, 0o644))
}

func expectFile(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%s holds %d bytes, %.20q (%v); want %d, %.20q", path, len(got), got, err, len(want), want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectCode(t *testing.T, err error, code codes.Code) {
	t.Helper()
	if status.Code(err) != code {
		t.Errorf("got %v, want %s", err, code)
	}
}

func expectError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func expectText(t *testing.T, got string, mentions ...string) {
	t.Helper()
	for _, text := range mentions {
		if !strings.Contains(got, text) {
			t.Errorf("%q is missing from:\n%s", text, got)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }
