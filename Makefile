PYTHON ?= python3
BIN := .venv/bin
NPM := PATH="$(CURDIR)/$(BIN):$$PATH" npm --prefix dashboards/web --silent
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The dashboard is built as part of installing, so a change to it installs again.
INPUTS := pyproject.toml constraints.txt dashboards/build_hook.py \
	$(shell find dashboards/web -name node_modules -prune -o -type f -print)

QUICK := scoring tests/scoring tests/daemon/fleet tests/daemon/store/test_stored.py tests/collectors/formats/test_formats.py \
	--ignore tests/daemon/fleet/test_recordings.py -m 'not slow'

.PHONY: demo setup quick test lint format benchmark clean

demo: setup
	@$(BIN)/oddwatch demo

setup: .venv/.installed

test: .venv/.installed-dev
	@bash tests/install-tools.sh
	$(NPM) test
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(PYTEST_ARGS)

# The tests that start no program and read no recording.
quick: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet $(QUICK) $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(NPM) run lint

format: .venv/.installed-dev
	$(BIN)/ruff check --fix-only --quiet
	$(BIN)/ruff format
	$(NPM) run format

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

.venv/.installed-dev: $(INPUTS) | $(BIN)/pip
	@echo "Installing into .venv, with the development tools."
	@$(INSTALL) --editable '.[dev]'
	@touch .venv/.installed $@
