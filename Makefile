PYTHON ?= python3
BIN := .venv/bin
# Tests start hundreds of processes, and under PYTHONDONTWRITEBYTECODE each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test soak bench

demo: .venv/.read
	$(BIN)/jma-ingest demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	$(BIN)/pytest -n 3 --dist worksteal -m 'not soak_only'

# The crash, fuzz and leak tests at full length, and the slow tests that have no short form.
soak: .venv/.dev
	SOAK=1 $(BIN)/pytest -n 2 --dist worksteal -m 'soak or soak_only'

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

.venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
