PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint generate chaos bench spark

demo: .venv/.has-demo
	$(BIN)/sbi-bridge demo $(ARGS)

test: .venv/.has-test
	$(BIN)/python -m pytest -n 3 --dist loadgroup $(ARGS)

lint: .venv/.has-test .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generate: .venv/.has-demo
	$(BIN)/python -m tools.generate

chaos: .venv/.has-test
	$(BIN)/python -m tools.chaos $(ARGS)

spark: .venv/.has-test .venv/.has-spark
	SBI_BRIDGE_SPARK=1 $(BIN)/python -m pytest --timeout 1200 tests/analytics/test_engines.py $(ARGS)

bench: .venv/.has-demo
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sbi-bridge needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
