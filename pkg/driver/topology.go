package driver

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

// TopologyKey is the node label that ties a volume to its node.
const TopologyKey = "topology.csi.cowpool.io/node"

var (
	labelValue = regexp.MustCompile(`^[A-Za-z0-9]([-_.A-Za-z0-9]{0,61}[A-Za-z0-9])?$`)
	notInLabel = regexp.MustCompile(`[^-_.A-Za-z0-9]+`)
)

// topology is a node's value for TopologyKey.
type topology string

// topologyOf is the node's name where that is a valid label value, and otherwise
// its start and a hash. Volumes' node affinity stores it, so it must never change.
func topologyOf(nodeID string) topology {
	if labelValue.MatchString(nodeID) {
		return topology(nodeID)
	}
	const keep = 30
	start := notInLabel.ReplaceAllString(nodeID, "-")
	sum := sha256.Sum256([]byte(nodeID))
	return topology(strings.TrimLeft(fmt.Sprintf("%s-%x", start[:min(len(start), keep)], sum[:16]), "-_."))
}

func (t topology) message() *csi.Topology {
	return &csi.Topology{Segments: map[string]string{TopologyKey: string(t)}}
}

// within tells whether the node is in a topology. One with no segments is everywhere.
func (t topology) within(where *csi.Topology) bool {
	return len(where.GetSegments()) == 0 || where.GetSegments()[TopologyKey] == string(t)
}

// satisfies tells whether a volume on the node meets the requirements. Preferences do not bind.
func (t topology) satisfies(requirements *csi.TopologyRequirement) bool {
	return len(requirements.GetRequisite()) == 0 || slices.ContainsFunc(requirements.GetRequisite(), t.within)
}
