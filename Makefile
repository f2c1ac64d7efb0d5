PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark check-wheel check-versions check-windows

demo: $(VENV)/.core
	$(BIN)/tilestream demo demo --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tilestream tests/user_script.py
	$(BIN)/lint-imports

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks

check-wheel check-versions check-windows: $(VENV)/.dev
	UV=$(abspath $(BIN)/uv) PYTHON=$(abspath $(BIN)/python) .ci/$@

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

# Without compiled bytecode every start of the command takes several times as long.
INSTALL = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable

$(VENV)/.core: pyproject.toml | $(BIN)/uv
	$(INSTALL) .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) '.[dev]'
	touch $@
