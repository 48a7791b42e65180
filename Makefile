PYTHON ?= python3
BENCHMARKS ?= ../shared/benchmarks
BIN := .venv/bin

.PHONY: run test test-slow lint benchmark validate

run: .venv/run-ready
	$(BIN)/gpuaimd run runs/benzene.toml -o benzene.run --overwrite

# Ranks spin while they wait, so the tests that start several get the cores to themselves.
test: lint
	$(BIN)/pytest -q -m "not mpi and not slow" -n 2
	$(BIN)/pytest -q -m "mpi and not slow"

test-slow: .venv/test-ready
	$(BIN)/pytest -q -m "slow and not mpi" -n 2
	$(BIN)/pytest -q -m "slow and mpi"

lint: .venv/test-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/test-ready
	$(BIN)/python tools/benchmarks/benchmark.py "$(BENCHMARKS)"

validate: .venv/test-ready
	$(BIN)/python tools/validation/validate.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/test-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ .venv/run-ready
