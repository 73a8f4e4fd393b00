PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
OLDEST := .venv-oldest
# These start Ray, one at a time. All others run beside them.
WITH_RAY := tests/cluster tests/run tests/released/test_resuming.py tests/docs/test_commands.py \
	tests/test_examples.py tests/test_install.py
# These search, train at length, or need a browser, a compiler or MLflow, and `make quick` leaves them out too.
SLOW := tests/api/test_forecaster.py tests/benchmarks tests/evolution/test_loop.py tests/report/test_page.py \
	tests/export/test_fmu.py tests/export/test_mlflow_model.py tests/export/test_steps.py \
	tests/search/test_awkward_series.py tests/tracking \
	tests/prediction/test_many_series.py tests/search/test_one_and_many.py tests/training/growth tests/training/test_trainers.py
# `make test-oldest MARK=oldest` runs a short part.
MARK ?= not cluster
# Further targets for `make test`, which start as a core comes free.
THEN =
WITHOUT_RAY := OMP_NUM_THREADS=1 $(BIN)/pytest $(WITH_RAY:%=--ignore=%)

.PHONY: demo quick test test-with-ray test-without-ray test-cluster test-oldest test-oldest-then-cluster lint docs

demo: $(READY)
	$(BIN)/python search.py

quick: $(READY)
	$(WITHOUT_RAY) -n 2 --dist loadfile $(SLOW:%=--ignore=%)

test: $(READY)
	$(BIN)/python -c "from narxsearch.models.engines.engine import compile_kernel; compile_kernel()"
	$(MAKE) --jobs 2 --keep-going --output-sync test-with-ray test-without-ray $(THEN)

test-with-ray: $(READY)
	$(BIN)/pytest -m "not cluster" $(WITH_RAY)

test-without-ray: $(READY)
	$(WITHOUT_RAY)

test-cluster: $(READY)
	$(BIN)/pytest -m cluster

# One after the other, since the first would find the Ray of the second.
test-oldest-then-cluster:
	$(MAKE) test-oldest
	$(MAKE) test-cluster

test-oldest: $(OLDEST)/.installed
	PATH="$(abspath $(OLDEST))/bin:$$PATH" $(OLDEST)/bin/python -m pytest -m "$(MARK)" \
		tests/cluster tests/run tests/tracking tests/export/test_mlflow_model.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	@# On every core, where pip would take one. Some packages ship files for other versions of Python.
	$(BIN)/python -W ignore -m compileall -qq -j 0 .venv/lib || true
	$(BIN)/python -m compileall -q narxsearch
	touch $@

# Holds only the packages that differ, and finds the rest in .venv.
$(OLDEST)/.installed: $(READY) constraints-oldest.txt
	$(BIN)/python -m venv --clear --without-pip $(OLDEST)
	$(BIN)/python -c "import site; print(site.getsitepackages()[0]); print('$(CURDIR)')" \
		> $$(echo $(OLDEST)/lib/*/site-packages)/usual.pth
	$(OLDEST)/bin/python -m pip install --quiet --no-deps --no-compile --ignore-installed -r constraints-oldest.txt
	touch $@
