PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test lint docs bench kernels

demo: $(VENV)/installed
	$(BIN)/daskrecon demo

# Many tests start a process, which would each compile the source if bytecode is not being written.
test: $(VENV)/installed-test kernels
	$(BIN)/python -m compileall -q daskrecon
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -q

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# Those on real data read the folder that DASKRECON_DATA names.
bench: $(VENV)/installed-bench kernels
	set -e; for name in first_run projection paths mint nonnegative peer market m5 counts trees \
		periods launches fitting reading large_tables scaling nightly querying dry_run quality; do \
		echo "== $$name"; $(BIN)/python benchmarks/$$name.py; done
	$(BIN)/python benchmarks/quality.py --combine
	$(BIN)/python benchmarks/quality.py --by-level

# Once here, or each process that starts on a cold cache would compile for itself.
kernels: $(VENV)/installed
	$(BIN)/daskrecon compile

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/installed: pyproject.toml $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml $(BIN)/uv
	$(INSTALL) --editable '.[$*]'
	touch $@
