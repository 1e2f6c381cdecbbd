PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO ?= demo
BENCHMARK ?= build/benchmark

.PHONY: demo benchmark test lint docs pictures container-test pins clean

demo: $(VENV)/.product
	$(BIN)/bids-fnorm-demo $(DEMO)

# The README's simulated figures. A call that was stopped carries on.
benchmark: $(VENV)/.product
	$(BIN)/python benchmarks/accuracy.py $(BENCHMARK) $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck .ci/run container/*.sh

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo site/index.html

# Follows the tutorial, and renews its pictures and printed output. Needs Chromium or Chrome.
pictures: $(VENV)/.dev
	rm -rf build/manual
	$(BIN)/python docs/tools/follow.py build/manual docs/tutorial.md --update
	$(BIN)/python docs/tools/pictures.py build/manual/demo/fnorm

container-test:
	PYTHON='$(PYTHON)' container/test.sh

# Renews the image's pinned versions. PYTHON must be the image's, 3.11.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet '.[raw,dask]'
	build/pins/bin/pip freeze --exclude bids-fnorm > container/requirements.txt

clean:
	rm -rf .venv build demo site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.product

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.product $(VENV)/.docs
