# qdldl has wheels for the version in .python-version. A later Python builds it from source.
PYTHON ?= $(shell command -v python$(shell cat .python-version) || echo python3)
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-libraries benchmarks lint

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

# The tests start the ntt_prp and pyomo commands, so the venv goes on the path.
test: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -n 2 --dist loadfile

# In a venv of their own, since they pin versions, and with no Ipopt on the path.
test-libraries: $(VENV)/libraries/.installed
	PATH="$(abspath $(VENV))/libraries/bin" $(VENV)/libraries/bin/python -m pytest tests/libraries

# benchmarks/README.md lists the arguments. The ipopt executable may be in the venv.
ARGS ?= speed
benchmarks: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)/libraries/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)/libraries
	$(VENV)/libraries/bin/python -m pip install --quiet --editable ".[libraries]"
	touch $@
