# The newest JAX needs Python 3.12 or later; Python 3.11 gets JAX 0.10.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
TESTS ?=
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
# Without bytecode, each notebook and subprocess of the tests would compile JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs bench gpu notebooks

demo: $(VENV)/.required
	$(BIN)/python -m qojax

test: lint
	$(PYTEST) -m "not (repeat or notebook)" $(TESTS)

test-all: lint
	$(PYTEST) $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# Builds the manual into site/; any warning is an error.
docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

# JAX has to find the GPU: make gpu PINS="'jax[cuda12]'" on the first call, or use your own VENV.
gpu: $(VENV)/.dev
	$(BIN)/python -m benchmarks.devices

# Runs the notebooks in full and stores their outputs.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.required: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . $(PINS)
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]" $(PINS)
	touch $@
