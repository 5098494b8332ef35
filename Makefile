# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# NVIDIA's compiler and JAX's CUDA plug-in lie apart, so that no other target loads them.
CUDA := $(VENV)/cuda
FOR_A100 := JAX_PLATFORMS=cpu RELJAX_CACHE=off PYTHONPATH='$(abspath $(CUDA))'

.PHONY: demo test test-quick test-gpu lint bench bench-gpu papers docs clean

demo: $(VENV)/.installed
	$(BIN)/reljax run sweeps/inspection.toml --overwrite
	@echo
	$(BIN)/reljax show results/inspection

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --dist worksteal

test-quick: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow" $(TESTS)

test-gpu: $(VENV)/.has-test $(CUDA)/.installed
	$(FOR_A100) $(BIN)/pytest -q -n auto --dist worksteal tests/gpu \
		-o faulthandler_timeout=240 -o faulthandler_exit_on_timeout=true

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

bench-gpu: $(CUDA)/.installed
	$(FOR_A100) $(BIN)/python -m benchmarks.gpu

papers: $(VENV)/.installed
	$(BIN)/python sweeps/papers/redraw.py

docs: $(VENV)/.installed
	$(BIN)/python docs/refresh.py

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "reljax needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(CUDA)/.installed: $(VENV)/.has-test
	rm -rf $(CUDA)
	jaxlib=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --no-deps --target $(CUDA) \
		jax-cuda13-plugin==$$jaxlib jax-cuda13-pjrt==$$jaxlib 'nvidia-cuda-nvcc==13.*' 'nvidia-nvvm==13.*'
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
