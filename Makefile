PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
PUBLIC := beamsim beamsim.gym beamsim.ppi beamsim_datasets ckm codebooks

.PHONY: run quick test test-plain lint reference benchmarks check-wheel check-lowest

run: .venv/.core
	$(BIN)/beamsim run --antennas 20x10 --n 300 --scheme tuned-cppi

quick: lint
	$(BIN)/pytest --numprocesses auto --dist worksteal -m "not slow"

test: lint
	$(BIN)/pytest --numprocesses auto --dist worksteal

# The tests as an older processor would run them: no bfloat16, no AVX-512, and one thread.
test-plain: lint
	ATEN_CPU_CAPABILITY=avx2 ONEDNN_MAX_CPU_ISA=AVX2 MKL_ENABLE_INSTRUCTIONS=AVX2 \
	OPENBLAS_CORETYPE=Haswell NPY_ENABLE_CPU_FEATURES="SSE3 SSSE3 SSE41 POPCNT SSE42 AVX F16C FMA3 AVX2" \
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: .venv/.dev
	$(BIN)/pdoc --docformat numpy --output-directory reference $(PUBLIC)

benchmarks: .venv/.dev
	for script in $(filter-out benchmarks/fit_%,$(wildcard benchmarks/[a-z]*.py)); do $(BIN)/python $$script || exit; done

check-wheel: .venv/.dev
	bash .ci/check-wheel $(BIN)/python

check-lowest: .venv/.dev
	bash .ci/check-lowest $(BIN)/python

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) "pip>=25.1" hatchling editables
	$(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/.dev: .venv/.core
	$(INSTALL) --no-build-isolation --editable ".[trace,cluster,gym,onnx,parquet]" --group dev
	touch $@
