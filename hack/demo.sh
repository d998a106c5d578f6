#!/usr/bin/env bash
# Runs test/demo on the folder $SOURCE, and keeps the pool's image at $KEEP if that is set.
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"

need_fuse
need_commands mount
need_commands btrfs || say "The demo goes on without its closing btrfs check."
hack/build.sh ./test/demo

# Not every shell expands the tilde in SOURCE=~/folder.
source=${SOURCE:-$(go env GOROOT)/src} keep=${KEEP:-}
exec hack/as-root.sh bin/demo -source "${source/#\~\//"$HOME/"}" -keep "${keep/#\~\//"$HOME/"}"
