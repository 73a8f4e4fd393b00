PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
# These start Ray or a server, and need the machine to themselves. The others run side by side.
ALONE := tests/cluster tests/run tests/tracking tests/test_examples.py tests/test_install.py

.PHONY: demo test test-cluster lint

demo: $(READY)
	$(BIN)/python search.py

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(ALONE:%=--ignore=%)
	$(BIN)/pytest -m "not cluster" $(ALONE)

test-cluster: $(READY)
	$(BIN)/pytest -m cluster

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -q narxsearch
	touch $@
