#!/usr/bin/env bash
# Runs every static check.
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"

need_commands shellcheck
need_go_tool golangci-lint

say "shellcheck"
find . -type f \( -name '*.sh' -o -path ./.ci/run \) -exec shellcheck --external-sources {} +
say "go vet"
go vet ./...
say "golangci-lint"
golangci-lint run --allow-parallel-runners ./...
