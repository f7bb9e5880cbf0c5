PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-slow test-lowest test-gpu-command check-newest lint bench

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

# The GPU command at tiny sizes on the CPU, after the README's plain install.
PLAIN = $(VENV)/plain
test-gpu-command:
	$(PYTHON) -m venv $(PLAIN)
	$(PLAIN)/bin/pip install --quiet . matplotlib scikit-learn tqdm
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(PLAIN)/bin/python -m bench.gpu --device cpu --quick --out $(PLAIN)/out

# Fails if another package holds JAX back from the newest release for this Python.
check-newest: $(VENV)/installed-test
	$(BIN)/pip index versions jax | sed -n '1s/jax (\(.*\))/\1/p' > $(VENV)/newest
	$(BIN)/python -c "import jax; print(jax.__version__)" | diff $(VENV)/newest -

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
