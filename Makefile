SHELL := bash
PYTHON ?= python3
VENV ?= .venv
WINE_DIR ?= .venv-windows
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test test-quick test-windows install lint docs seal bench bench-scale braindecode

# For example: make run ARGS="model=eegnet protocol=loso"
run: install
	$(BIN)/mibench n_jobs=2 $(ARGS)

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# The test files that take a few seconds each.
QUICK := tests/data/files/test_files{,_csv,_values}.py tests/data/test_{preprocessing,protocols}.py \
	tests/models/test_{architectures,classical,losses}.py tests/training/test_{training,search}.py \
	tests/runs/test_scores.py tests/report/test_report_{statistics,methods}.py

test-quick: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(QUICK) $(ARGS)

# Windows' own Python, under Wine; see docs/install.md. CI does not run it.
test-windows:
	scripts/test_windows.sh $(WINE_DIR) -m pytest --numprocesses 2 --dist loadfile \
		--no-loadscope-reorder $(ARGS)

install: $(VENV)/installed

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/seal.py --check

# Writes the generated reference pages, and builds the manual into build/site/.
docs: install
	$(BIN)/python scripts/write_reference.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Checks the reference results, and then records the code as released; see docs/development.md.
seal: install
	$(BIN)/python scripts/seal.py

bench: braindecode
	$(BIN)/python scripts/bench_study.py
	$(BIN)/python scripts/bench.py $(ARGS)
	$(BIN)/python scripts/bench_runner.py

bench-scale: install
	$(BIN)/python scripts/bench_scale.py $(ARGS)

braindecode: $(VENV)/installed-braindecode

# pip leaves an editable package uncompiled, which slows every start where Python keeps no bytecode.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable '.[dev]'
	$(BIN)/python -m compileall -q mibench
	touch $@

# braindecode imports torchaudio, whose compiled library does not load beside every build of
# PyTorch. No model needs that library, so it is removed from this environment if it fails.
$(VENV)/installed-braindecode: $(VENV)/installed
	$(PIP) braindecode
	$(BIN)/python -c 'import torchaudio' 2>/dev/null || rm -f $(VENV)/lib/*/site-packages/torchaudio/lib/*.so
	touch $@
