PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# pip compiles what it copies, but not an editable install; without this every command may start slowly.
COMPILE := $(BIN)/python -m compileall -q btpf connectors dashboards rigwatch selection_offline stream_app

PYTEST := env OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist loadfile
LIGHT := -m "not server and not real_data"
QUICK_TESTS := tests/btpf tests/connectors/files tests/stream_app tests/formats
SQLITE_TESTS := tests/connectors/archive tests/connectors/notifications/test_notifier.py tests/dashboards/page \
	tests/formats tests/stream_app
WINDOWS_TESTS := tests/windows tests/rigwatch/test_demo.py tests/formats/test_stored.py \
	tests/connectors/files/test_watch.py tests/connectors/notifications/test_providers.py \
	tests/connectors/files/test_audit.py::test_a_failed_read_of_a_neware_file_leaves_no_copy \
	-k "not any_chunks and not a_list_names"

.PHONY: demo test test-quick test-no-servers test-sqlite test-windows lint wheel-check docs constraints

demo: $(VENV)/.installed
	$(BIN)/rigwatch demo

test: $(VENV)/.installed-dev
	$(PYTEST) $(ARGS)

test-quick: $(VENV)/.installed-dev
	$(PYTEST) $(LIGHT) $(QUICK_TESTS) $(ARGS)

test-no-servers: $(VENV)/.installed-dev
	$(PYTEST) -m "not server" $(ARGS)

test-sqlite: $(VENV)/.installed-dev
	VENV=$(VENV) .ci/oldest-sqlite $(PYTEST) $(LIGHT) $(SQLITE_TESTS) $(ARGS)

test-windows: $(VENV)/.installed-dev
	VENV=$(VENV) .ci/windows-python -m pytest -p no:cacheprovider -m "not server" $(WINDOWS_TESTS) $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/windows connectors/files/opening.py
	$(BIN)/lint-imports
	tools/javascript/check

# Installs outside the checkout, from a wheel and from a git URL, and runs the product there.
wheel-check: $(VENV)/.installed-dev
	PYTHON=$(PYTHON) bash .ci/check-install

# The references that are made from the code.
docs: $(VENV)/.installed
	rm -f docs/rigwatch.toml
	$(BIN)/rigwatch init docs/rigwatch.toml
	$(BIN)/rigwatch schema > docs/event.schema.json
	$(BIN)/python -m connectors.influx.reference > docs/influxdb-fields.md

# Pins what is installed now. Run it after changing a dependency in pyproject.toml.
constraints:
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rigwatch needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing rigwatch into $(VENV) ..."
	$(INSTALL) --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing rigwatch and its test tools into $(VENV) ..."
	$(INSTALL) --editable '.[all,dev]'
	@$(COMPILE)
	@touch $@ $(VENV)/.installed

include deploy/compose.mk
