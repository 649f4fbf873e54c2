# Each target makes its own virtual environment, and installs again when the source changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml $(shell find ccrn_jax kernels -type f ! -name '*.pyc')

.PHONY: run test lint bench sanitize

run: $(VENV)/has-core
	$(BIN)/ccrn region -M 3 -N 3 --method grid --family identical --levels 101 \
		--plot region.png -o region.csv

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python bench $(PARTS)

sanitize: $(VENV)/has-dev
	PYTHON=$(BIN)/python bash kernels/sanitize.sh

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check ".$(if $(filter core,$*),,[$*])"
	touch $@
