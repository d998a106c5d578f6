#!/usr/bin/env bash
# Runs test/bench with the flags in $BENCH_FLAGS.
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"

need_fuse
need_commands btrfs mount
hack/build.sh ./test/bench

read -ra flags <<<"${BENCH_FLAGS:-}"
exec hack/as-root.sh bin/bench "${flags[@]}"
