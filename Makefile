# Each target makes the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
# The versions that the figures in the manual were measured with. The package itself accepts others.
TORCH ?= torch==2.14.1 torchvision==0.29.1

# The tests of files, stores and the layer, for other versions of the dependencies.
PORTABLE := tests/io tests/cli tests/solver tests/backends tests/model tests/released \
	tests/test_drop_in.py tests/test_inputs.py tests/arrays/test_lazy.py tests/arrays/test_rounding.py
TEST_TOOLS := pytest pytest-xdist hypothesis 'ome-zarr>=0.12' astropy h5py nbclient pydicom rawpy

.PHONY: demo test test-slow test-all test-newest test-lowest gpu lint docs

demo: .venv/.demo
	$(BIN)/vtv demo --overwrite

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

test-slow: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-all: test test-slow

# Give test-newest the newest interpreter, as in `make test-newest PYTHON=python3.14`.
test-lowest: PINS := -c .venv/lowest.txt
test-lowest: .venv/lowest.txt
test-newest test-lowest: .venv/.dev
	$(BIN)/uv venv --clear --python $(PYTHON) .venv/$@
	$(BIN)/uv pip install --python .venv/$@ $(PINS) -e '.[nifti,reproduce,train,zarr]' $(TEST_TOOLS)
	.venv/$@/bin/pytest -n 2 --dist worksteal -m 'not slow' $(PORTABLE)

.venv/lowest.txt: .venv/.dev
	$(BIN)/uv pip compile --no-deps --resolution lowest-direct pyproject.toml \
		--extra nifti --extra reproduce --extra train --extra zarr > $@

# It installs nothing, and ends within eight minutes. With no GPU it is a rehearsal at tiny sizes.
OUT ?= runs/gpu
gpu:
	mkdir -p '$(OUT)'
	timeout 220 $(PYTHON) -m pytest tests/gpu --confcutdir tests/gpu -n auto --dist worksteal -v --tb=short $(ONLY) \
		> '$(OUT)/tests.txt' 2>&1; status=$$?; tail -n 40 '$(OUT)/tests.txt'; \
		timeout 250 $(PYTHON) -m benchmarks.gpu '$(OUT)' && exit $$status

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(TORCH) -e '.[reproduce]'
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(TORCH) -e '.[dev]'
	touch $@ .venv/.demo
