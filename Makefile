PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
OLDEST := .venv-oldest
# These start Ray or a server, and need the machine to themselves. The others run side by side.
ALONE := tests/cluster tests/run tests/tracking tests/released/test_resuming.py tests/docs/test_commands.py \
	tests/test_examples.py tests/test_install.py
# These need a browser, MLflow or long training, and `make quick` leaves them out too.
SLOW := tests/benchmarks tests/report/test_page.py tests/export/test_mlflow_model.py
# What `make test-oldest` runs.
OLDEST_TESTS ?= tests/cluster tests/run tests/tracking tests/export/test_mlflow_model.py
SIDE_BY_SIDE := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(ALONE:%=--ignore=%)

.PHONY: demo quick test test-cluster test-oldest lint docs

demo: $(READY)
	$(BIN)/python search.py

quick: $(READY)
	$(SIDE_BY_SIDE) $(SLOW:%=--ignore=%)

test: $(READY)
	$(SIDE_BY_SIDE)
	$(BIN)/pytest -m "not cluster" $(ALONE)

test-cluster: $(READY)
	$(BIN)/pytest -m cluster

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -m "not cluster" $(OLDEST_TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -q narxsearch
	touch $@

$(OLDEST)/.installed: pyproject.toml constraints-oldest.txt
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet -c constraints-oldest.txt -e . pytest playwright "psycopg[binary]"
	touch $@
