package driver

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
)

func TestTopologyIsALabelValueForAnyNodeName(t *testing.T) {
	long := strings.Repeat("n", 252)
	seen := map[topology]string{}
	for _, name := range []string{
		"a", "node-1.example.com", strings.Repeat("n", 63), strings.Repeat("n", 64), long + "a", long + "b",
		"-a", "a-", "a b", "a/b", "...", "日本", strings.Repeat("a.", 126) + "a", "a\n",
	} {
		value := topologyOf(name)
		if len(value) > 63 || !labelValue.MatchString(string(value)) || seen[value] != "" {
			t.Errorf("%q gives %q, as does %q", name, value, seen[value])
		}
		seen[value] = name
	}
	// PersistentVolumes store these, so they must never change.
	for name, want := range map[string]topology{
		"node-1.example.com": "node-1.example.com",
		long + "a":           "nnnnnnnnnnnnnnnnnnnnnnnnnnnnnn-a502c9111d8189184c288744432ebced",
	} {
		if got := topologyOf(name); got != want {
			t.Errorf("%q gives %q, want %q", name, got, want)
		}
	}
}

func TestLongestNodeNameFitsEveryField(t *testing.T) {
	name := strings.Repeat("n", 253)
	f := newFixture(t, name, DefaultPool)
	info, err := f.NodeGetInfo(t.Context(), &csi.NodeGetInfoRequest{})
	must(t, err)
	value := info.GetAccessibleTopology().GetSegments()[TopologyKey]

	r := request(strings.Repeat("v", 128), mib)
	r.AccessibilityRequirements = onNodes(value)
	volume := f.create(r)
	snapshot := f.snapshot(strings.Repeat("s", 128), volume)
	if info.GetNodeId() != name || len(value) > 63 || volume.GetAccessibleTopology()[0].GetSegments()[TopologyKey] != value ||
		len(volume.GetVolumeId()) != 85 || len(snapshot.GetSnapshotId()) != 85 {
		t.Errorf("got %v, %v and %v", info, volume, snapshot)
	}
	for _, id := range []string{"", strings.Repeat("n", 257), "\xff"} {
		if _, err := New(Config{NodeID: id}); err == nil {
			t.Errorf("the node id %q is accepted", id)
		}
	}
}

func TestCapacityIsZeroForWhatTheNodeCannotServe(t *testing.T) {
	f := newFixture(t, "node", DefaultPool)
	whole := int64(f.disks[DefaultPool].Space().Capacity)
	for r, want := range map[*csi.GetCapacityRequest]int64{
		{AccessibleTopology: topology("node").message()}:                      whole,
		{Parameters: map[string]string{"csi.storage.k8s.io/fstype": "btrfs"}}: whole,
		{VolumeCapabilities: []*csi.VolumeCapability{{}}}:                     whole,
		{AccessibleTopology: topology("other").message()}:                     0,
		{Parameters: map[string]string{"pool": "fast"}}:                       0,
		{VolumeCapabilities: blockCapability()}:                               0,
	} {
		if got := f.capacity(r); got != want {
			t.Errorf("%v: got %d, want %d", r, got, want)
		}
	}
	_, err := f.GetCapacity(t.Context(), &csi.GetCapacityRequest{Parameters: map[string]string{"pol": "fast"}})
	expectCode(t, err, codes.InvalidArgument, `"pol"`)
}

func TestIDsLeadToTheirPool(t *testing.T) {
	f := newFixture(t, "node", DefaultPool, "fast")
	inFast := map[string]string{"pool": "fast"}
	whole := f.capacity(nil)
	r := request("a", 8*mib)
	r.Parameters = inFast
	volume := f.create(r)
	if slow, fast := f.capacity(nil), f.capacity(&csi.GetCapacityRequest{Parameters: inFast}); slow != whole || fast != whole-8*mib {
		t.Errorf("of %d bytes each, the pools have %d and %d left", whole, slow, fast)
	}
	expectCode(t, errorOf(f.CreateVolume(t.Context(), request("a", 8*mib))), codes.AlreadyExists, "another pool")

	r = request("b", 8*mib)
	r.VolumeContentSource = fromSnapshot(f.snapshot("s", volume).GetSnapshotId())
	expectCode(t, errorOf(f.CreateVolume(t.Context(), r)), codes.InvalidArgument, "between pools")
	r.Parameters = inFast
	f.create(r)
}

func TestPagesMissNothingWhileTheListChanges(t *testing.T) {
	f := newFixture(t, "node", DefaultPool)
	var want, got []string
	for i := range 7 {
		want = append(want, f.create(request(fmt.Sprint(i), mib)).GetVolumeId())
	}
	slices.Sort(want)
	r := &csi.ListVolumesRequest{MaxEntries: 3}
	for _, size := range []int{3, 3, 1} {
		page, err := f.ListVolumes(t.Context(), r)
		must(t, err)
		if r.StartingToken = page.GetNextToken(); len(page.GetEntries()) != size || (r.GetStartingToken() == "") != (size == 1) {
			t.Fatalf("got %v, want %d entries", page, size)
		}
		for _, entry := range page.GetEntries() {
			id := entry.GetVolume().GetVolumeId()
			got = append(got, id)
			must(t, errorOf(f.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: id})))
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	expectCode(t, errorOf(f.ListVolumes(t.Context(), &csi.ListVolumesRequest{MaxEntries: -1})), codes.InvalidArgument, "max_entries")
	expectCode(t, errorOf(f.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{StartingToken: want[0]})), codes.Aborted, "token")
}
