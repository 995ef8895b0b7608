PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_OPTIONS) --constraint .ci/constraints.txt
PYTEST := $(BIN)/python -m pytest -q -rs -n 2 --dist worksteal

.PHONY: run test test-slow lint docs scoreboard gpu

run: $(VENV)/installed
	$(BIN)/python -m experiments.quickstart

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict
	@echo "open site/index.html"

scoreboard: $(VENV)/installed-scoreboard
	$(BIN)/python -m experiments.scoreboard $(PARTS) $(if $(LOGS),--logs "$(LOGS)")

# It installs nothing, since the pinned torch is for the CPU. PYTHON needs this package's dev extra.
gpu:
	$(PYTHON) -m experiments.gpu

$(VENV)/installed: setup.cfg .ci/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) --editable ".[dev]"
	touch $@

$(VENV)/installed-scoreboard: $(VENV)/installed-dev
	$(INSTALL) --editable ".[scoreboard]"
	touch $@
