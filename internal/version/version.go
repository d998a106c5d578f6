// Package version tells which build of cowpool is running.
package version

import "runtime/debug"

// String returns the module version that the Go toolchain stamped, or "devel".
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
