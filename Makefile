# Each target sets up what it needs in .venv, at the versions in pins.txt.
PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint pins.txt

.PHONY: quickstart test lint install pins baseline

quickstart: .venv/.core
	$(BIN)/workbench run wiser_accuracy scale=quick

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/.extras

# After a deliberate change to an answer or an iteration count, record the new ones for CI.
baseline: install
	$(BIN)/workbench bench --save .ci/baseline.json

# After upgrading packages in .venv, record their versions.
pins:
	$(BIN)/python -m pip freeze --exclude-editable > pins.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml pins.txt | $(BIN)/python
	@echo "Installing the workbench in .venv; this takes a minute or two."
	$(INSTALL) --editable .
	@touch $@

.venv/.extras: pyproject.toml pins.txt | $(BIN)/python
	@echo "Installing the workbench and all its extras in .venv; this takes a minute or two."
	$(INSTALL) --editable '.[workflow,cluster,formats,peers,docs,dev]'
	@touch .venv/.core $@
