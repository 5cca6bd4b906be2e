PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
CASES ?= not slow
BIN := $(VENV)/bin
FRAMEWORKS := $(VENV)/frameworks
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal --ignore tests/frameworks

.PHONY: install demo test test-slow test-all frameworks test-frameworks lint wheel-check paper validate bench

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/rtegrad run configs/inverse_2d.yaml

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

test-all: install
	$(PYTEST)

# PyTorch and JAX get an environment of their own, so that the other tests are known to need neither.
frameworks: $(FRAMEWORKS)/.installed

# PyTorch's version is exact so that pip can take a CPU build that is at hand.
$(FRAMEWORKS)/.installed: $(VENV)/.installed
	$(PYTHON) -m venv $(FRAMEWORKS)
	$(FRAMEWORKS)/bin/python -m pip install --quiet --no-compile '$(TORCH)' pytest pytest-xdist \
		--editable '.[torch,jax]'
	touch $@

# CASES= adds the slow ones.
test-frameworks: frameworks
	$(FRAMEWORKS)/bin/python -m pytest -n 2 --dist loadfile -m '$(CASES)' tests/frameworks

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
