PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO ?= demo
BENCHMARK ?= build/benchmark

.PHONY: demo benchmark test lint container-test pins clean

demo: $(VENV)/.product
	$(BIN)/bids-fnorm-demo $(DEMO)

# The README's simulated figures. A call that was stopped carries on.
benchmark: $(VENV)/.product
	$(BIN)/python benchmarks/accuracy.py $(BENCHMARK) $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck .ci/run container/*.sh

container-test:
	PYTHON='$(PYTHON)' container/test.sh

# Renews the image's pinned versions. PYTHON must be the image's, 3.11.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet '.[raw,dask]'
	build/pins/bin/pip freeze --exclude bids-fnorm > container/requirements.txt

clean:
	rm -rf .venv build demo

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.product
