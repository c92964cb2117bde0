PYTHON ?= python3
BIN := .venv/bin
PAPER := digital lambda_table basket smoothing barrier barrier_steps heston_table gamma

.PHONY: run test test-slow dashboard paper benchmark

run: .venv/.installed
	$(BIN)/python -m dml_lightning product=heston labels=lrm -m lambda=0.1,1,10

test: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

test-slow: .venv/.installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[ray]"
	$(BIN)/pytest -m slow

dashboard: .venv/.installed
	$(BIN)/dml-lightning dashboard

paper: .venv/.installed
	for name in $(PAPER); do \
		$(BIN)/dml-lightning experiment=$$name hydra/launcher=cpus hydra.sweep.dir=multirun/paper/$$name || exit 1; \
	done

benchmark: .venv/.installed
	$(BIN)/python -m benchmarks

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[test]"
	touch $@
