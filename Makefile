PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test install lint seal bench bench-scale braindecode

# For example: make run ARGS="model=eegnet protocol=loso"
run: install
	$(BIN)/mibench n_jobs=2 $(ARGS)

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

install: $(VENV)/installed

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/seal.py --check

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
