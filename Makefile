# Needs only Python 3.11 or later. Each target installs what it uses into .venv.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4
DRIVERS := $(VENV)/.installed-avro $(VENV)/.installed-postgres
COMMA := ,
SNAPSHOT_TESTS := $(wildcard tests/sketch/*/test_*snapshot*.py)

# The tests start hundreds of processes, and each would compile the whole project.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-long test-spark test-lowest test-bounds warm warm-lowest warm-bounds lint bench pins

run: $(VENV)/.installed
	$(BIN)/topsketch warm
	$(BIN)/topsketch serve $(ARGS)

test: warm
	$(PYTEST) -m 'not long' $(ARGS)

# These spend much of their time waiting, so they get more processes than a small machine has cores.
test-long: warm $(DRIVERS) $(VENV)/.installed-brokers $(VENV)/.installed-debezium
	$(PYTEST) -n 4 -m long $(ARGS)

# In one process, so that Spark starts once.
test-spark: warm $(VENV)/.installed-spark
	$(BIN)/python -m pytest tests/spark $(ARGS)

# Kernels are cached for one release of numba at a time, so these get a folder of their own.
# They are compiled for the plainest CPU too, as wide vector instructions can hide a fault.
test-lowest warm-lowest: %-lowest:
	NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/kernels \
		$(MAKE) $* VENV=build/lowest

# The tests of all that parses untrusted bytes, with every index of every kernel checked.
test-bounds: warm-bounds
	NUMBA_BOUNDSCHECK=1 $(PYTEST) -m 'not long' tests/readers $(SNAPSHOT_TESTS) $(ARGS)

warm-bounds:
	NUMBA_BOUNDSCHECK=1 $(MAKE) warm

# Compiled once here, or every test process would compile the same kernels side by side.
warm: $(VENV)/.installed-test
	$(BIN)/topsketch warm

lint: $(VENV)/.installed-lint $(DRIVERS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/shellcheck .ci/run
	$(BIN)/hadolint Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker-compose*.yml

bench: $(VENV)/.installed-bench $(VENV)/.installed-spark
	$(BIN)/python -m benchmarks $(ARGS)

# Move every pin to the newest release, and pin the lower bounds. Run it on Python 3.11.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet -e '.[avro,postgres,spark,brokers,debezium,test,lint,bench]'
	echo '# Written by `make pins`.' > constraints.txt
	build/pins/bin/pip freeze --exclude-editable >> constraints.txt
	$(PYTHON) -m venv --clear build/pins
	$(PYTHON) .ci/lowest.py | build/pins/bin/pip install --quiet -r /dev/stdin
	echo '# Written by `make pins`.' > constraints-lowest.txt
	build/pins/bin/pip freeze >> constraints-lowest.txt
	rm -r build/pins

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'Python 3.11 or later is needed; name one, as in: make run PYTHON=python3.12' >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

build/lowest/.installed-test: pyproject.toml constraints-lowest.txt
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/pip install --quiet --disable-pip-version-check -r constraints-lowest.txt -e .
	@touch $@

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing into $(VENV)'
	@$(PIP_INSTALL) -e .
	@touch $@

# One extra, or several with commas between them.
$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing into $(VENV), with the extras for $*'
	@$(PIP_INSTALL) -e '.[$*]'
	@touch $@ $(VENV)/.installed $(addprefix $(VENV)/.installed-,$(subst $(COMMA), ,$*))
