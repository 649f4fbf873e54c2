# Each target makes its own virtual environment, and installs again when the source changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --disable-pip-version-check
SOURCES := pyproject.toml $(shell find ccrn_jax kernels -type f ! -name '*.pyc')

.PHONY: run test test-slow test-all lint bench sanitize wheel

run: $(VENV)/has-core
	$(BIN)/ccrn region -M 3 -N 3 --method grid --family identical --levels 101 \
		--plot region.png -o region.csv

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-all: test test-slow

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python bench $(PARTS)

sanitize: $(VENV)/has-dev
	PYTHON=$(BIN)/python bash kernels/sanitize.sh

# A manylinux wheel in dist/, which needs no compiler where it is installed. With a C++
# library of its own inside, it serves older systems.
wheel: OWN_LIBRARY := -static-libstdc++ -Wl,--exclude-libs,ALL -Wl,--gc-sections
wheel: | $(BIN)/pip
	$(PIP) auditwheel build patchelf
	rm -rf build/wheel
	CCRN_REQUIRE_KERNEL=1 CCRN_ALL_SIMD=1 LDFLAGS="$(OWN_LIBRARY)" \
		$(BIN)/python -m build --wheel --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --strip --wheel-dir dist build/wheel/*.whl

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Python makes bytecode of what it imports, which is far less than pip would make of everything.
$(VENV)/has-core: $(SOURCES) | $(BIN)/pip
	@echo "Installing into $(VENV), and compiling the C++ kernel. That takes a minute or two."
	PIP_COMPILE=0 $(PIP) .
	@touch $@

# The package is installed by now, so this adds the extra's own and compiles no C++. Tests start
# many processes, which may not be allowed to write bytecode.
$(VENV)/has-%: $(VENV)/has-core
	$(PIP) "ccrn-jax[$*]"
	-$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib
	@touch $@
