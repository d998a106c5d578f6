#!/usr/bin/env bash
# Builds the named packages into bin/, as static binaries.
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"

CGO_ENABLED=0 go build -o bin/ "$@"
