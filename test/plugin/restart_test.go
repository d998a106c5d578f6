package plugin

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
)

func writeSynced(t *testing.T, path string, data []byte) {
	t.Helper()
	file, err := os.Create(path)
	must(t, err)
	must(t, errors.Join(errorOf(file.Write(data)), file.Sync(), file.Close()))
}

func TestStaleMountsAreRepaired(t *testing.T) {
	n := start(t)
	volume, staging, target := n.volume("a", 8*mib), n.path("staging"), n.path("target")
	must(t, n.stage(volume, staging))
	must(t, n.publish(volume, staging, target))
	writeSynced(t, target+"/file", hello)

	for range 2 {
		held, err := os.Open(target + "/file") // a pod that outlives the plugin
		must(t, err)
		defer held.Close()
		n.crash()
		expectError(t, os.Mkdir(target+"/new", 0o755), unix.ENOTCONN)
		expectCode(t, errorOf(n.stats(volume, target)), codes.NotFound)

		must(t, n.stage(volume, staging))
		must(t, n.publish(volume, staging, target))
		n.expectMounts(staging, target)
		expectFile(t, target+"/file", hello)
	}
}

func TestStaleMountsAreCleanedUp(t *testing.T) {
	n := start(t)
	volume, staging := n.volume("a", 8*mib), n.path("staging")
	first, second := n.path("first"), n.path("second")
	must(t, n.stage(volume, staging))
	must(t, errors.Join(n.publish(volume, staging, first), n.publish(volume, staging, second, "ro")))
	held, err := os.Create(first + "/file")
	must(t, err)
	defer held.Close()
	n.crash()

	must(t, n.unpublish(volume, first))
	// Nothing needs the volume to exist.
	must(t, n.DeleteVolume(t.Context(), volume))
	must(t, n.unpublish(volume, second))
	must(t, n.unstage(volume, staging))
	n.expectMounts()
	expectError(t, errorOf(os.Lstat(first)), fs.ErrNotExist)
	expectError(t, errorOf(os.Lstat(second)), fs.ErrNotExist)
}

// listing is everything that the plugin knows.
func (n node) listing() []proto.Message {
	n.t.Helper()
	volumes, err := n.Controller.ListVolumes(n.t.Context(), &csi.ListVolumesRequest{})
	must(n.t, err)
	snapshots, err := n.Controller.ListSnapshots(n.t.Context(), &csi.ListSnapshotsRequest{})
	must(n.t, err)
	return []proto.Message{volumes, snapshots}
}

func TestEveryAnswerSurvivesAKill(t *testing.T) {
	n := start(t)
	staging, target := n.path("staging"), n.path("target")
	var volume, restored, clone *csi.Volume
	var snapshot *csi.Snapshot
	mountAndWrite := func(name string) {
		must(t, n.stage(volume, staging))
		must(t, n.publish(volume, staging, target))
		write(t, target+"/"+name, hello)
	}
	for step, call := range []func(){
		func() { volume = n.volume("a", 8*mib) },
		func() { n.expand(volume, 16*mib) },
		func() { mountAndWrite("unpublished"); must(t, n.unpublish(volume, target)) },
		func() {
			must(t, n.stage(volume, staging))
			write(t, staging+"/unstaged", hello)
			must(t, n.unstage(volume, staging))
		},
		func() { mountAndWrite("snapshotted"); snapshot = n.snapshot("s", volume) },
		func() { restored = n.restore("restored", 32*mib, snapshot) },
		func() {
			var err error
			mountAndWrite("cloned")
			clone, err = n.Clone(t.Context(), "clone", 16*mib, volume)
			must(t, err)
		},
		func() { must(t, n.DeleteVolume(t.Context(), volume)) },
		func() { must(t, n.DeleteSnapshot(t.Context(), snapshot)) },
	} {
		call()
		before := n.listing()
		n.crash()
		if after := n.listing(); !slices.EqualFunc(before, after, proto.Equal) {
			t.Fatalf("step %d: the kill changed %v into %v", step, before, after)
		}
	}
	for _, name := range []string{"unpublished", "unstaged", "snapshotted"} {
		expectFile(t, n.mount(restored)+"/"+name, hello)
	}
	expectFile(t, n.mount(clone)+"/cloned", hello)
}

func TestTerminationCommitsAndLeavesPodsNoBareFolder(t *testing.T) {
	n := start(t)
	volume, staging, target := n.volume("a", 8*mib), n.path("staging"), n.path("target")
	must(t, n.stage(volume, staging))
	must(t, n.publish(volume, staging, target))
	must(t, n.stage(n.volume("unused", 8*mib), n.path("unused")))
	held, err := os.Create(target + "/file")
	must(t, err)
	defer held.Close()
	must(t, errorOf(held.Write(hello)))

	must(t, n.Stop())
	n.expectMounts(target)
	expectError(t, os.Mkdir(target+"/new", 0o755), unix.ENOTCONN)
	for _, socket := range []string{n.path("csi.sock"), n.StateDir + "/admin.sock"} {
		expectError(t, errorOf(os.Lstat(socket)), fs.ErrNotExist)
	}

	must(t, n.Restart(t.Context()))
	must(t, n.stage(volume, staging))
	must(t, n.publish(volume, staging, target))
	expectFile(t, target+"/file", hello)
}

func TestVolumesOutliveTheNodesAndTheDevicesNames(t *testing.T) {
	n := start(t)
	volume := n.volume("a", 8*mib)
	write(t, n.mount(volume)+"/file", hello)
	must(t, n.Shutdown())

	renamed := n.path("other, name.img")
	must(t, os.Rename(n.Devices[0], renamed))
	n.Devices, n.Args = []string{renamed}, []string{"--node-id", strings.Repeat("n", 253)}
	must(t, n.Restart(t.Context()))
	expectFile(t, n.mount(volume)+"/file", hello)
}
