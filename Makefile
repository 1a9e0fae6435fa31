PYTHON ?= python3
BIN := .venv/bin

.PHONY: reproduce test lab bench refresh

reproduce: .venv/ready
	$(BIN)/epiuq reproduce --out results

test: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2
	$(BIN)/pytest -q --nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg notebooks

lab: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter lab notebooks

bench: .venv/bench
	$(BIN)/python tests/benchmarks/run.py

# Rewrites the committed notebook outputs and figures.
refresh: reproduce
	cp results/*.ipynb notebooks/
	cp results/figures/*.png figures/

.venv/ready: pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt --editable .
	touch $@

.venv/bench: .venv/ready
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable ".[bench]"
	touch $@
