PYTHON ?= python3
BIN := .venv/bin

# Packages are installed uncompiled, so without bytecode every process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmark smoke-oldest test-oldest test-newest test-tritons

PYTEST := -m pytest -q -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder
TESTERS := pytest pytest-xdist hypothesis cvxpy astra-toolbox scikit-image scikit-learn nxtomo odl pandas
CONDA := micromamba create -q -y -c conda-forge pip
NEWEST_PYTHON := 3.14
# What torch 2.7 to 2.14 ship.
TRITONS := 3.3.1 3.4.0 3.5.1 3.6.0 3.7.1 3.8.0

demo: .venv/installed
	mkdir -p out
	$(BIN)/torchspdhg demo -o out/demo.tif --plot out/demo.png --overwrite

test: .venv/developing
	$(BIN)/python $(PYTEST)

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/developing
	$(BIN)/sphinx-build -q -W --keep-going docs out/docs

# Another Numba would overwrite the kernels' cache.
smoke-oldest test-oldest: export NUMBA_CACHE_DIR := $(CURDIR)/.venv-oldest/numba
test-newest: export NUMBA_CACHE_DIR := $(CURDIR)/.venv-newest/numba

smoke-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -q tests/test_smoke.py

test-oldest test-newest: test-%: .venv-%/installed
	.venv-$*/bin/pip install -q $(TESTERS) $(if $(filter oldest,$*),-c requirements-oldest.txt)
	.venv-$*/bin/python $(PYTEST)

test-tritons: .venv/developing
	set -e; for version in $(TRITONS); do \
		[ -d .venv-triton/$$version ] || $(BIN)/pip install -q --no-deps --target .venv-triton/$$version triton==$$version; \
		PYTHONPATH=.venv-triton/$$version $(BIN)/pytest -q tests/kernels/test_gpu.py -k "first_use or compile_for"; \
	done

benchmark: .venv/developing
	$(BIN)/pip install -q --no-deps mbirtorch==0.2.0 svmbir==0.5.0
	$(BIN)/pip install -q itk-rtk==2.7.0.post1
	$(BIN)/python scripts/benchmarks/run.py -o out/benchmarks

.venv/installed: pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -r requirements.txt -e .
	touch $@

# CUDA builds of torch bring their own Triton, and macOS has none.
.venv/developing: .venv/installed requirements-dev.txt
	$(BIN)/pip install -q --no-compile -r requirements-dev.txt
	$(BIN)/python -c "import sys; sys.platform != 'linux' or __import__('triton')" 2>/dev/null \
		|| $(BIN)/pip install -q --no-compile triton==3.9.0
	touch $@

# conda-forge has other Pythons, and small CPU builds of each torch.
.venv-oldest/installed: requirements-oldest.txt
	$(CONDA) -p ./.venv-oldest python=3.11 "pytorch=2.7.0=cpu_generic*" numpy=2.1.0
	.venv-oldest/bin/pip install -q --no-compile -r requirements-oldest.txt -e . pytest hypothesis
	touch $@

.venv-newest/installed: pyproject.toml
	$(CONDA) -p ./.venv-newest python=$(NEWEST_PYTHON) "pytorch=*=cpu_generic*"
	.venv-newest/bin/pip install -q --no-compile -e .
	touch $@
