PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint experiments notebooks benchmarks

demo: $(VENV)/installed
	$(BIN)/bayesda run predator-prey --seed 1

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto --dist loadfile

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

experiments: $(VENV)/installed-test
	$(BIN)/pytest -m slow -s

notebooks: $(VENV)/installed-test
	$(BIN)/python notebooks/execute.py

# The peers pin an old JAX, so they get an environment of their own.
benchmarks:
	$(MAKE) VENV=.venv-benchmarks .venv-benchmarks/installed-benchmarks
	.venv-benchmarks/bin/python -m benchmarks $(ONLY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayesda needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# pip compiles bytecode as it installs, which saves seconds on every import.
$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --compile --editable .
	touch $@

# A peer's newest release may be only source, which needs C++ libraries to build.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --compile --prefer-binary --editable '.[$*]'
	touch $@
