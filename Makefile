PYTHON ?= python3
BIN := .venv/bin
JOBS ?= 2

.PHONY: reproduce lint check test test-all test-long test-lowest lab bench site refresh

reproduce: .venv/ready
	$(BIN)/epiuq reproduce --out results --jobs $(JOBS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(BIN)/pytest -q -n 2 -m "not slow and not exhaustive"

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not exhaustive"
	$(BIN)/pytest -q -n 2 --dist loadscope --nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg notebooks

test-all: test test-lowest
	$(BIN)/pytest -q -n 2 --dist worksteal -m "exhaustive and not long"

test-long: .venv/ready
	$(BIN)/pytest -q -n 2 --dist worksteal -m long

# The quick tests, with every library that epiuq imports at the lowest version that pyproject.toml allows.
test-lowest: .venv/lowest/ready
	.venv/lowest/bin/python -m pytest -q -n 2 -m "(not slow and not exhaustive) or lowest"

# The server's root is the clone, so that the chapters' links to lib/ and docs/ lead somewhere.
lab: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter lab --LabApp.default_url=/lab/tree/notebooks/00_overview.ipynb

bench: .venv/bench
	$(BIN)/python tests/benchmarks/run.py

site: .venv/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir .venv/doctrees . site
	cp site/README.html site/index.html
	rm -r jupyter_execute

# Rewrites the committed notebook outputs and figures.
refresh: reproduce
	cp results/*.ipynb notebooks/
	rm figures/*.png
	cp results/figures/*.png figures/

# pip compiles byte code on one core, and compileall on all. As in pip, a file that does not compile is no error.
.venv/ready: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit("epiuq needs Python 3.11 or later; try: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	test -f $@ || $(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip install --quiet --no-compile --requirement requirements.txt --editable .
	$(BIN)/python -m compileall -qq -j 0 .venv/lib lib || true
	touch $@

.venv/bench .venv/site: .venv/ready
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable ".[$(@F)]"
	touch $@

.venv/lowest/ready: .venv/ready
	$(BIN)/python tests/project/lowest.py > .venv/lowest.txt
	$(BIN)/python -m venv --clear --without-pip $(@D)
	$(BIN)/python -m pip --python $(@D)/bin/python install --quiet --no-compile --requirement .venv/lowest.txt --editable .
	touch $@
