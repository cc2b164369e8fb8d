PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUITE := $(VENV)/conformance/node_modules/http-cache-tests

.PHONY: demo test apps lint conformance fuzz bench soak

demo: $(VENV)/.installed
	$(BIN)/swrproxy demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

apps: $(VENV)/.installed-apps
	$(BIN)/pytest -q -n 2 --dist loadfile --timeout 300 tests/apps $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

conformance: $(VENV)/.installed-dev $(SUITE)
	$(BIN)/python -m tests.conformance $(SUITE)

fuzz: $(VENV)/.installed-dev
	HYPOTHESIS_PROFILE=fuzz $(BIN)/pytest -q -n 2 --timeout 0 tests/policy tests/front/test_lane.py $(ARGS)

bench: $(VENV)/.installed-dev
	$(BIN)/python -m bench $(ARGS)

soak: $(VENV)/.installed-dev
	$(BIN)/python -m bench.soak $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-apps: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet -e '.[apps]'
	@touch $@

$(SUITE):
	npm install --silent --no-save --ignore-scripts --prefix $(VENV)/conformance http-cache-tests@0.4.5
