PYTHON ?= python$(shell cat .python-version)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench coverage replicate test-install test-versions

demo: $(VENV)/.demo
	$(BIN)/python examples/card.py

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

test-install:
	bash tests/install.sh

test-versions:
	$(PYTHON) tests/versions.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From nothing each time, since the examples' output depends on the code as well as on the pages.
docs: $(VENV)/.dev
	rm -rf site build/doctrees docs/reference/generated
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m sphinx -q -W -d build/doctrees docs site

bench: $(VENV)/.bench
	$(BIN)/python -m pytest -q bench --benchmark-quiet -W ignore

coverage: $(VENV)/.demo
	$(BIN)/python -m replication.coverage
	$(BIN)/python -m replication.advice_coverage

replicate: $(VENV)/.demo
	$(BIN)/python -m replication

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, renewed when the dependencies change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
