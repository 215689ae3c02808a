PYTHON ?= python3
WORKERS ?= 2
BIN := $(CURDIR)/.venv/bin
PACKAGES := config models ioc controller

.PHONY: demo test lint

demo: .venv/has-product
	@"$(BIN)/beamwarden" demo $(ARGS)

test: lint
	OMP_NUM_THREADS=1 "$(BIN)/pytest" -n $(WORKERS) --dist loadfile

# mypy cannot follow setuptools' package-dir, so it sees the tree through a link named after the package.
lint: .venv/has-tools
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	@mkdir -p build/typing && ln -sfn ../.. build/typing/beamwarden
	cd build/typing && "$(BIN)/mypy" --config-file ../../pyproject.toml $(PACKAGES:%=-p beamwarden.%)
	"$(BIN)/lint-imports" --no-logo

.venv/bin/pip:
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml constraints.txt | .venv/bin/pip
	"$(BIN)/pip" install --constraint constraints.txt --editable .
	@touch $@

.venv/has-tools: pyproject.toml constraints.txt | .venv/bin/pip
	"$(BIN)/pip" install --constraint constraints.txt --editable ".[screens,dev]"
	@touch $@ .venv/has-product
