PYTHON ?= python3
BIN := .venv/bin

# Packages are installed uncompiled, so without bytecode every process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmark

demo: .venv/installed
	mkdir -p out
	$(BIN)/torchspdhg demo -o out/demo.tif --plot out/demo.png --overwrite

test: .venv/developing
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/developing
	$(BIN)/pip install -q --no-deps mbirtorch==0.2.0 svmbir==0.5.0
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
