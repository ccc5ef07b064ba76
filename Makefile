# Each target makes the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
# The versions that the figures in the manual were measured with. The package itself accepts others.
TORCH ?= torch==2.14.1 torchvision==0.29.1

.PHONY: demo test test-slow test-all lint docs

demo: .venv/.demo
	$(BIN)/vtv demo --overwrite

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

test-slow: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-all: test test-slow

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
