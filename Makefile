PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-slow test-lowest lint bench

run: $(VENV)/installed
	$(BIN)/jaxbl solve ex2

# Idle BLAS threads spin, and starve the other test process.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

# A solve by each kind of solver, on the lowest versions that pyproject.toml allows.
LOWEST = $(VENV)/lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --editable . \
		$$(sed -n '/^\(dependencies\|exact\) =/{s/.*\[//; s/[]",]//g; s/>=/==/g; p;}' pyproject.toml)
	$(LOWEST)/bin/python tests/lowest.py

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxbl problems bench examples

bench: $(VENV)/installed-bench
	$(BIN)/python -m bench.run $(OPTIONS)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
