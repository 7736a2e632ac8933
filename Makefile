# Each target sets up what it needs in .venv, at the versions in pins.txt. tasks.py does the same without make.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN = .venv/Scripts
else
PYTHON ?= python3
BIN = .venv/bin
endif

.PHONY: quickstart test install lowest lint docs pins baseline

quickstart test install lowest:
	$(PYTHON) tasks.py $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual and the API reference, as a site that opens at site/docs/index.html.
docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site

# After a deliberate change to an answer or an iteration count, record the new ones for CI.
baseline: install
	$(BIN)/workbench bench --save .ci/baseline.json

# After upgrading packages in .venv, record their versions.
pins:
	$(BIN)/python -m pip freeze --exclude-editable > pins.txt
