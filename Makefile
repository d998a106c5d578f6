# The work is done by the scripts in hack/. docs/contributing.md explains each target.

# Settings reach the scripts through the environment, exactly as they were typed,
# so that neither make nor the shell reads anything into a folder's name.
SETTINGS := SOURCE KEEP BENCH_FLAGS SOAK_MINUTES
$(foreach name,$(SETTINGS),$(eval override $(name) := $$(value $(name))))
export $(SETTINGS)

.PHONY: help build test lint demo bench soak clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "  make %-6s %s\n", $$1, $$2 }' Makefile

demo: build ## Snapshot, damage, restore and clone a folder [SOURCE=folder] [KEEP=image]
	@hack/demo.sh

test: build ## Install what the tests need and run them all
	@hack/test.sh

build: ## Build bin/csi-plugin and bin/cowpool
	@hack/build.sh ./cmd/...

lint: ## Run go vet, golangci-lint and shellcheck
	@hack/lint.sh

bench: build ## Measure memory and snapshot time on a large volume [BENCH_FLAGS=-help]
	@hack/bench.sh

soak: build ## Run the seeded tests with new seeds for longer [SOAK_MINUTES=30]
	@hack/soak.sh

clean: ## Remove what was built
	rm -rf bin
