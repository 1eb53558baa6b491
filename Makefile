PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test soak bench

demo: .venv/.read
	$(BIN)/jma-ingest demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# The crash, fuzz and leak tests at full length.
soak: .venv/.dev
	SOAK=1 $(BIN)/pytest -n 2 -m soak

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

.venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
