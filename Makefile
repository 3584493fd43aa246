PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

CONDA ?= conda

.PHONY: conda reports test test-release test-install test-wheels lint benchmark install

reports: $(INSTALLED)
	$(BIN)/metalib build $(ARGS)

# Creates the conda environment in .conda, and builds one report with it. CONDA=micromamba works too.
conda: .conda/installed
	$(CONDA) run --prefix "$(CURDIR)/.conda" metalib build hypertension_borrowing --out .conda/reports

.conda/installed: environment.yml
	$(CONDA) env create --yes --prefix "$(CURDIR)/.conda" --file environment.yml
	touch $@

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal $(ARGS)

# Runs the released notebooks, examples and folders, which it takes from git history.
test-release: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal tests/release/programs.py

test-wheels: $(INSTALLED)
	$(BIN)/python tests/wheels.py

# ARGS=--lowest installs the lowest versions that pyproject.toml allows.
test-install: $(INSTALLED)
	$(BIN)/python tests/installed.py $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ARGS=--slow adds the paired model's coverage study, and its fit of 10,000 studies.
benchmark: $(INSTALLED)
	$(BIN)/python tests/benchmarks/against_r.py
	$(BIN)/python tests/benchmarks/effects_against_r.py
	$(BIN)/python tests/benchmarks/scaling.py $(ARGS)
	$(BIN)/python tests/benchmarks/builds.py
	$(BIN)/python tests/benchmarks/builds.py --release
	$(BIN)/python tests/benchmarks/thresholds.py
	$(BIN)/python tests/benchmarks/continuous.py coverage
	$(BIN)/python tests/benchmarks/paired.py $(ARGS)

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "metalib needs Python 3.11 or later. Name one, as in: make reports PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bayes,cluster,dev]"
	@# pip compiles every package but an editable one, and each kernel would compile it again.
	$(BIN)/python -m compileall -q metalib
	touch $@
