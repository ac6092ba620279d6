PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest lint bench pictures

demo: .venv/installed
	$(BIN)/python -m trackfit.validation.demo

test: .venv/ready
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test-oldest: build/oldest/ready
	build/oldest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/ready
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	.ci/types

bench: .venv/ready
	$(BIN)/python -m pip install -q -e ".[bench]"
	$(BIN)/python benchmarks/against_acts.py

pictures: .venv/ready
	$(BIN)/python docs/tutorials/follow.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/ready: .venv/installed
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

build/oldest/ready: pyproject.toml
	$(PYTHON) -m venv --clear build/oldest
	build/oldest/bin/python .ci/floors > build/oldest/floors.txt
	build/oldest/bin/python -m pip install -q -c build/oldest/floors.txt -e ".[test]"
	touch $@
