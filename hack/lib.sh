# shellcheck shell=bash
# Shared by the scripts in this folder. Sourcing it moves to the repository's top.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Go tools, pinned. They are installed outside the repository and stay out of go.mod.
declare -A go_tools=(
	[csi-sanity]=github.com/kubernetes-csi/csi-test/v5/cmd/csi-sanity@v5.6.0
	[golangci-lint]=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
)

# The Debian package of each command that a script or a test runs.
declare -A packages=(
	[btrfs]=btrfs-progs
	[diff]=diffutils
	[fallocate]=util-linux
	[gcc]=gcc
	[mkfs.btrfs]=btrfs-progs
	[mkfs.ext4]=e2fsprogs
	[mkswap]=util-linux
	[mount]=mount
	[shellcheck]=shellcheck
	[tar]=tar
)

export COWPOOL_BIN=$PWD/bin
PATH=$PATH:/usr/sbin:/sbin

say() { printf '%s\n' "$*" >&2; }
have() { command -v "$1" >/dev/null; }

die() {
	say "error: $*"
	exit 1
}

have go || die "Go is not installed. Get the version in go.mod, or a later one, from https://go.dev/dl/"

# need_commands COMMAND... installs the missing ones, or says which they are and fails.
need_commands() {
	local name missing=() wanted=()
	for name; do
		have "$name" && continue
		missing+=("$name")
		wanted+=("${packages[$name]}")
	done
	((${#missing[@]})) || return 0

	if have apt-get; then
		say "Installing ${wanted[*]}"
		local apt=(hack/as-root.sh env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
		# One unreachable source fails the update, and the install may still work.
		"${apt[@]}" update || true
		"${apt[@]}" install -y --no-install-recommends "${wanted[@]}" >/dev/null && return 0
	fi
	say "Missing commands: ${missing[*]}. Please install them; Debian's packages are: ${wanted[*]}."
	return 1
}

# need_go_tool NAME puts the pinned version first in PATH, and builds it the first time.
need_go_tool() {
	local spec=${go_tools[$1]} cache dir
	cache=${COWPOOL_TOOLS:-${XDG_CACHE_HOME:-${HOME:?}/.cache}/cowpool/tools}
	# A linter cannot read code for a newer Go than the one that built it.
	dir=$cache/$1-${spec#*@}-$(go env GOVERSION)
	if [[ ! -x $dir/$1 ]]; then
		say "Installing $spec"
		GOTOOLCHAIN=$(go_toolchain) GOBIN=$dir go install "$spec" || die "cannot install $spec into $dir"
	fi
	PATH=$dir:$PATH
}

# "go install module@version" ignores our go.mod, so name the toolchain that it selects.
go_toolchain() {
	if [[ $(go env GOVERSION) == "$(GOTOOLCHAIN=local go env GOVERSION)" ]]; then
		go env GOTOOLCHAIN
	else
		go env GOVERSION
	fi
}

# need_fuse checks for root and /dev/fuse. sudo asks for its password here, once.
need_fuse() {
	[[ $(uname -s) == Linux ]] || die "cowpool runs on Linux only"
	hack/as-root.sh true
	[[ -c /dev/fuse ]] || hack/as-root.sh modprobe fuse 2>/dev/null || true
	[[ -c /dev/fuse ]] ||
		die "there is no /dev/fuse. Load the fuse module, or start the container with --privileged"
}

# need_test_tools installs all that the tests run.
need_test_tools() {
	need_fuse
	need_commands btrfs diff fallocate gcc mkfs.btrfs mkfs.ext4 mkswap mount tar
	need_go_tool csi-sanity
}

# go_test ARG... compiles as the user and runs as root, never from the cache.
go_test() {
	go test -count=1 -exec "'$PWD/hack/as-root.sh'" "$@"
}
