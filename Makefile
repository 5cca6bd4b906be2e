PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
CASES ?= not slow
BIN := $(VENV)/bin

.PHONY: install demo test test-all test-frameworks lint wheel-check paper validate bench

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/rtegrad run configs/inverse_2d.yaml

test: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m 'not slow' --ignore tests/frameworks

test-all: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --ignore tests/frameworks

# The version is exact so that pip can take a CPU build that is at hand, and no CUDA libraries.
$(VENV)/.frameworks: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --no-compile '$(TORCH)' --editable '.[torch,jax]'
	touch $@

test-frameworks: $(VENV)/.frameworks
	$(BIN)/python -m pytest -n 2 --dist loadfile -m '$(CASES)' tests/frameworks

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs a built wheel in a new environment, and runs it outside the checkout.
wheel-check: install
	bash .ci/check-wheel $(BIN)/python

paper: install
	$(BIN)/python -m benchmarks.paper

validate: install
	$(BIN)/python -m benchmarks.validation

bench: install
	$(BIN)/python -m benchmarks.performance $(PARTS)
