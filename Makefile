PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LANE := swrproxy/front/lanes/_lane.c
BUILT_FROM := pyproject.toml setup.py $(LANE) $(wildcard $(dir $(LANE))*.h)
HEADERS = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('include'))")
, := ,
CHECKED := build/checked
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
SUITE := $(VENV)/conformance/node_modules/http-cache-tests
OAUTH2_PROXY := $(VENV)/oauth2-proxy
NODE_APPS := $(VENV)/node-apps/node_modules/next

# The tests start hundreds of processes, and each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long apps lint conformance sanitize fuzz fuzz-lane bench soak

demo: $(VENV)/.installed
	$(BIN)/swrproxy demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

test-long: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m long $(ARGS)

apps: $(VENV)/.installed-apps $(NODE_APPS) $(OAUTH2_PROXY)
	PATH="$$PATH:$(abspath $(OAUTH2_PROXY))/bin" \
	  $(BIN)/pytest -q -n 2 --dist loadfile --timeout 300 tests/apps $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(CC) -O2 -Wall -Wextra -Wconversion -Werror -isystem $(HEADERS) -c $(LANE) -o /dev/null

conformance: $(VENV)/.installed-dev $(SUITE)
	$(BIN)/python -m tests.conformance $(SUITE)

fuzz: $(VENV)/.installed-dev
	HYPOTHESIS_PROFILE=fuzz $(BIN)/pytest -q -n 2 --timeout 0 tests/policy tests/front/test_lane.py $(ARGS)

# A copy of the package, with the compiled lane built by the command that is given.
define checked_copy
	rm -rf $(CHECKED) && mkdir -p $(CHECKED) && cp -r swrproxy tests pyproject.toml $(CHECKED)
	rm -f $(CHECKED)/swrproxy/front/lanes/*.so
	$(1) -g -O1 -shared -fPIC -isystem $(HEADERS) $(LANE) -o $(CHECKED)/swrproxy/front/lanes/_lane.so
endef
CHECKING = cd $(CHECKED) && PYTHONPATH=. PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0

sanitize: $(VENV)/.installed-dev
	$(call checked_copy,gcc $(SANITIZERS))
	$(CHECKING) LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	  $(abspath $(BIN))/pytest -q -n 2 -m "" -k "not without_a_compiler" tests/front/test_*lane.py $(ARGS)

fuzz-lane: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet atheris
	$(call checked_copy,clang -fsanitize=address$(,)fuzzer-no-link)
	for reader in head frames; do ( \
	  $(CHECKING) LD_PRELOAD=$$($(abspath $(BIN))/python -c "import atheris; print(atheris.path())")/asan_with_fuzzer.so \
	  $(abspath $(BIN))/python -m tests.front.fuzz_$$reader -max_total_time=300 -max_len=20000 $(ARGS) \
	) || exit; done

bench: $(VENV)/.installed-dev
	$(BIN)/python -m bench $(ARGS)

soak: $(VENV)/.installed-dev
	$(BIN)/python -m bench.soak $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

$(VENV)/.installed-dev: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-apps: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet -e '.[apps]'
	@touch $@

$(SUITE):
	npm install --silent --no-save --ignore-scripts --prefix $(VENV)/conformance http-cache-tests@0.4.5

$(NODE_APPS):
	npm install --silent --no-save --ignore-scripts --prefix $(VENV)/node-apps \
	  next@16.5.2 react@19.3.1 react-dom@19.3.1 express@5.3.0

# Debian has no oauth2-proxy. If it is not on the PATH, it comes from conda-forge.
$(OAUTH2_PROXY):
	command -v oauth2-proxy || micromamba create --yes --quiet --prefix $(abspath $@) -c conda-forge oauth2-proxy
