package sanity

import (
	"fmt"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/cowpool/cowpool/test/harness"
)

// capability is a value of one of CSI's capability enums.
type capability = fmt.Stringer

// skipReasons maps what csi-sanity says when it skips a spec to the capability
// that the spec needs. Capabilities that the driver must have are not listed,
// so a skip for one of those fails the test too.
var skipReasons = map[string]capability{
	"GroupControllerService not supported":                      csi.PluginCapability_Service_GROUP_CONTROLLER_SERVICE,
	"SNAPSHOT_ACCESSIBILITY_CONSTRAINTS not supported":          csi.PluginCapability_Service_SNAPSHOT_ACCESSIBILITY_CONSTRAINTS,
	"ControllerPublishVolume not supported":                     csi.ControllerServiceCapability_RPC_PUBLISH_UNPUBLISH_VOLUME,
	"ControllerUnpublishVolume not supported":                   csi.ControllerServiceCapability_RPC_PUBLISH_UNPUBLISH_VOLUME,
	"Controller Publish, UnpublishVolume not supported":         csi.ControllerServiceCapability_RPC_PUBLISH_UNPUBLISH_VOLUME,
	"Modify volume not supported":                               csi.ControllerServiceCapability_RPC_MODIFY_VOLUME,
	"Modify Volume not supported":                               csi.ControllerServiceCapability_RPC_MODIFY_VOLUME,
	"ControllerModifyVolume not supported":                      csi.ControllerServiceCapability_RPC_MODIFY_VOLUME,
	"GetSnapshot not supported":                                 csi.ControllerServiceCapability_RPC_GET_SNAPSHOT,
	"ControllerGetVolumeHealth not supported":                   csi.ControllerServiceCapability_RPC_GET_VOLUME_HEALTH,
	"ControllerListVolumeHealth not supported":                  csi.ControllerServiceCapability_RPC_LIST_VOLUME_HEALTH,
	"Service does not have single node multi writer capability": csi.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	"NodeExpandVolume not supported":                            csi.NodeServiceCapability_RPC_EXPAND_VOLUME,
	"NodeGetVolumeHealth not supported":                         csi.NodeServiceCapability_RPC_GET_VOLUME_HEALTH,
	"NodeGetStorageHealth not supported":                        csi.NodeServiceCapability_RPC_GET_STORAGE_HEALTH,
}

// capabilities asks the plugin's three services what they advertise.
func capabilities(t *testing.T, plugin *harness.Plugin) map[capability]bool {
	advertised := map[capability]bool{}

	identity, err := plugin.Identity.GetPluginCapabilities(t.Context(), &csi.GetPluginCapabilitiesRequest{})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range identity.GetCapabilities() {
		advertised[c.GetService().GetType()] = true
	}

	controller, err := plugin.Controller.ControllerGetCapabilities(t.Context(), &csi.ControllerGetCapabilitiesRequest{})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range controller.GetCapabilities() {
		advertised[c.GetRpc().GetType()] = true
	}

	node, err := plugin.Node.NodeGetCapabilities(t.Context(), &csi.NodeGetCapabilitiesRequest{})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range node.GetCapabilities() {
		advertised[c.GetRpc().GetType()] = true
	}
	return advertised
}
