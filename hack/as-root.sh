#!/usr/bin/env bash
# Runs a command as root, with the settings that the tests read.
set -euo pipefail

((EUID != 0)) || exec "$@"

if ! command -v sudo >/dev/null; then
	echo "error: this needs root, to mount filesystems and install packages, and sudo is not installed" >&2
	exit 1
fi
settings=()
for name in PATH TMPDIR CI GORACE GODEBUG "${!COWPOOL_@}"; do
	if [[ -v $name ]]; then settings+=("$name=${!name}"); fi
done
exec sudo -- env "${settings[@]}" "$@"
