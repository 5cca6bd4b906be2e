PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-all lint wheel-check paper validate bench

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/rtegrad run configs/inverse_2d.yaml

test: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m 'not slow'

test-all: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4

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
