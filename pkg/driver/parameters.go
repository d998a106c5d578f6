package driver

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cowpool/cowpool/internal/catalog"
)

const (
	poolParameter = "pool"

	// sidecarPrefix starts the parameters that are Kubernetes' own.
	sidecarPrefix = "csi.storage.k8s.io/"
)

// volumeParameters are a StorageClass's parameters, with the defaults filled in.
type volumeParameters struct {
	pool  string
	owner catalog.Owner
}

func parseVolumeParameters(parameters, mutable map[string]string) (volumeParameters, error) {
	if unknown := unknownKeys(parameters, poolParameter); len(unknown) > 0 {
		return volumeParameters{}, fmt.Errorf("unknown parameters %q; the only one is %q", unknown, poolParameter)
	}
	if unknown := unknownKeys(mutable); len(unknown) > 0 {
		return volumeParameters{}, fmt.Errorf("unknown mutable parameters %q; there are none", unknown)
	}
	return volumeParameters{
		pool:  cmp.Or(strings.TrimSpace(parameters[poolParameter]), DefaultPool),
		owner: ownerIn(parameters, "pvc"),
	}, nil
}

// stored is what the catalog keeps, and compares when a call is repeated.
func (p volumeParameters) stored() map[string]string {
	return map[string]string{poolParameter: p.pool}
}

func parseSnapshotParameters(parameters map[string]string) (catalog.Owner, error) {
	if unknown := unknownKeys(parameters); len(unknown) > 0 {
		return catalog.Owner{}, fmt.Errorf("unknown parameters %q; snapshots have none", unknown)
	}
	return ownerIn(parameters, "volumesnapshot"), nil
}

func unknownKeys(parameters map[string]string, known ...string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(parameters)), func(key string) bool {
		return strings.HasPrefix(key, sidecarPrefix) || slices.Contains(known, key)
	})
}

// ownerIn reads what the sidecars add with --extra-create-metadata.
func ownerIn(parameters map[string]string, object string) catalog.Owner {
	return catalog.Owner{
		Namespace: parameters[sidecarPrefix+object+"/namespace"],
		Name:      parameters[sidecarPrefix+object+"/name"],
	}
}
