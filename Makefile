PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
PUBLIC := beamsim beamsim.ppi beamsim_datasets ckm codebooks

.PHONY: run test reference benchmarks check-wheel

run: .venv/.core
	$(BIN)/beamsim run --antennas 20x10 --n 300 --scheme tuned-cppi

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses auto

reference: .venv/.dev
	$(BIN)/pdoc --docformat numpy --output-directory reference $(PUBLIC)

benchmarks: .venv/.dev
	for script in $(filter-out benchmarks/fit_%,$(wildcard benchmarks/[a-z]*.py)); do $(BIN)/python $$script || exit; done

check-wheel: .venv/.dev
	bash .ci/check-wheel $(BIN)/python

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) "pip>=25.1" hatchling editables
	$(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/.dev: .venv/.core
	$(INSTALL) --no-build-isolation --editable ".[trace,cluster,onnx,parquet]" --group dev
	touch $@
