PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks refresh-docs test-oldest test-wheel studies speed

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

# Two workers fill two cores. More BLAS threads would only compete with them.
test: $(VENV)/.test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W -b html docs build/site

notebooks: $(VENV)/.notebooks
	env -u MPLBACKEND OMP_NUM_THREADS=1 $(BIN)/python course/check.py

refresh-docs: $(VENV)/.docs
	$(BIN)/python -m docs.refresh

# Every dependency at the lower bound that setup.cfg declares. Needs Python 3.10 to 3.12.
# Newer pyarrow, which only the tests use, refuses NumPy 1.
OLDEST = $(shell sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg) pyarrow==17.0.0
test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="$(OLDEST)"

test-wheel: $(VENV)/.lint
	PYTHON=$(abspath $(BIN))/python bash .ci/installed.sh

studies: $(VENV)/.base
	$(BIN)/python -m benchmarks.studies

speed: $(VENV)/.peers
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1 RAYON_NUM_THREADS=1 \
	$(BIN)/python -m benchmarks.speed

$(VENV)/.base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e . $(PINS)
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.notebooks $(VENV)/.peers: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]" $(PINS)
	touch $@
