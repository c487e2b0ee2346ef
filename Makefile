PYTHON ?= python3
BIN := .venv/bin
NPM := PATH="$(CURDIR)/$(BIN):$$PATH" npm --prefix dashboards/web --silent
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The dashboard is built as part of installing, so a change to it installs again.
INPUTS := pyproject.toml constraints.txt dashboards/build_hook.py \
	$(shell find dashboards/web -name node_modules -prune -o -type f -print)
# glibc is told to keep freed memory, since faulting it in again is a large part of what the tests cost.
PYTEST := MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33000000 \
	$(BIN)/pytest --numprocesses auto --dist loadfile --no-loadscope-reorder

# The development tools are installed without bytecode, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo setup setup-dev tools kernels test test-web test-python quick lint format docs benchmark clean api-types

demo: setup
	@$(BIN)/oddwatch demo

setup: .venv/.installed

setup-dev: .venv/.installed-dev

# Install the Debian packages whose programs the tests start. Only this target uses sudo.
tools:
	@bash tests/install-tools.sh

# Compile the Numba kernels. CI does that once, where each of the tests' workers would do it by itself.
kernels: .venv/.installed-dev
	$(BIN)/python -c 'from tests.rig.fork_server import load_kernels; load_kernels()'

test: test-web test-python

test-web: .venv/.installed-dev
	$(NPM) test

test-python: .venv/.installed-dev
	$(PYTEST) $(PYTEST_ARGS)

# Run the first case of each test that starts no program, waits for nothing, reads nothing from ../shared
# and is not marked slow.
quick: .venv/.installed-dev
	$(PYTEST) --quick --quiet $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(NPM) run lint

# Generate the TypeScript types of the dashboard from the schemas of the API. `make lint` fails while they are stale.
api-types: .venv/.installed-dev
	$(NPM) run api-types

format: .venv/.installed-dev
	$(BIN)/ruff check --fix-only --quiet
	$(BIN)/ruff format
	$(NPM) run format

# Generate the manual's reference tables from the code. A test fails while they are stale.
docs: .venv/.installed-dev
	$(BIN)/python docs/generate.py

benchmark: .venv/.installed-dev
	$(BIN)/python -m benchmarks.$(or $(NAME),outliagnostics)

clean:
	rm -rf .venv dist dashboards/web/node_modules dashboards/oddwatch_dashboards/static

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Oddwatch needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.installed: $(INPUTS) | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a minute or two."
	@$(INSTALL) --editable .
	@touch $@

# uv installs in a third of pip's time, but does not read pip's settings. So pip does the work where those
# name another index, and wherever uv fails.
.venv/.installed-dev: $(INPUTS) | $(BIN)/pip
	@echo "Installing into .venv, with the development tools."
	@$(INSTALL) uv
	@if $(BIN)/pip config list | grep -qE '\.(index-url|no-index)=' || \
		! $(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt --editable '.[dev]'; then \
		$(INSTALL) --no-compile --editable '.[dev]'; \
	fi
	@touch .venv/.installed $@
