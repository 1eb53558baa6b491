PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
# Tests start hundreds of processes, and under PYTHONDONTWRITEBYTECODE each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-integration test-javascript test-lowest soak bench reference

demo: .venv/.read,serve
	$(BIN)/jma-ingest demo

# Lint, types, and the tests that need no outside program.
test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	$(BIN)/pytest -n 3 --dist worksteal -m 'not (integration or lowest)'

# The tests that need servers, a browser, mounts, outside tools or many processes.
test-integration: .venv/.dev
	$(BIN)/pytest -n 3 --dist worksteal -m 'integration and not lowest'

# The viewer's lint, format and types. Only this needs Node.js.
test-javascript:
	npm install --silent --no-audit --no-fund
	npm run --silent check

# Every command, in a second environment where each dependency is at the lowest version that we allow.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n 2 tests/lowest

# The crash, fuzz and leak tests at full length.
soak: .venv/.dev
	SOAK=1 $(BIN)/pytest -n 3 --dist worksteal -m soak

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

# The generated parts of docs/commands.md, docs/settings.md and docs/python.md.
reference: .venv/.dev
	$(BIN)/python -m reference

.venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

$(LOWEST)/.installed: pyproject.toml tests/lowest/floors.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lowest/floors.py > $(LOWEST)/floors.txt
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check --no-compile --constraint $(LOWEST)/floors.txt \
		--editable '.[read,gis,s3,serve,cluster]' boto3 hypothesis pytest pytest-xdist
	touch $@
