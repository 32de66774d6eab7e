PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench

run: .venv/.has-core
	$(BIN)/jaxqse estimate

test: .venv/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make bench ARGS="--quick" or ARGS="irreps network"
bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
