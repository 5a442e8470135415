PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint lowest experiments notebooks benchmarks

demo: $(VENV)/installed
	$(BIN)/bayesda run predator-prey --seed 1

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto --dist loadfile

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The oldest release of each dependency that pyproject.toml allows, with the newest of whatever those need in turn.
lowest:
	$(MAKE) VENV=.venv-lowest .venv-lowest/bin/pip
	.venv-lowest/bin/pip install --quiet --prefer-binary uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[test]'
	.venv-lowest/bin/pytest $(or $(ONLY),-n auto --dist loadfile)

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
# A dependency's newest release may be only source, which needs a compiler and libraries to build.
$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --compile --prefer-binary --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --compile --prefer-binary --editable '.[$*]'
	touch $@
