PYTHON ?= python3
BIN := .venv/bin

PYTEST := -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-reference test-grids test-newest lint docs bench cuda gpu

demo: .venv/.core
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python $(PYTEST) -m "not slow and not grid"

test-slow: .venv/.test
	JFAIL_TEST_UNOPTIMISED=1 $(BIN)/python $(PYTEST) -m "slow and not grid" $(addprefix --ignore=tests/,$(WITHOUT))

# The chain engine's tests, without its fast kernel.
test-reference: .venv/.test
	JFAIL_REFERENCE=1 JFAIL_TEST_UNOPTIMISED=1 $(BIN)/python $(PYTEST) -m "not slow and not grid" \
		tests/chain tests/crf tests/ctc

test-grids: .venv/.test
	JFAIL_TEST_UNOPTIMISED=1 $(BIN)/python $(PYTEST) -m grid

# make test-newest PYTHON=python3.13, since the newest JAX needs a newer Python than jfail does.
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --disable-pip-version-check -U jax jaxlib -e . pytest pytest-xdist hypothesis optax
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-newest/bin/python $(PYTEST) -m newest $$(grep -rl --include="test_*.py" mark.newest tests)

# Writes docs/reference.md from the docstrings, and builds the manual as a site: open site/index.html.
docs: .venv/.test
	$(BIN)/python docs/reference.py
	$(BIN)/zensical build --clean --strict

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench DATA=folder ONLY="czech lattices" RECORD=times.jsonl
bench: .venv/.test
	-$(BIN)/pip install -q kenlm
	-$(BIN)/pip install -q python-crfsuite
	-$(BIN)/pip install -q flashlight-text
	-$(BIN)/pip install -q pygtrie && $(BIN)/pip install -q --no-deps pyctcdecode
	-$(BIN)/python -c "import torch" && $(BIN)/pip install -q pytorch-crf
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(if $(RECORD),--record "$(RECORD)") $(ONLY)

# Checks and times a GPU, with the JAX and PyTorch that $(PYTHON) has. SMALL=1 tries the same on any machine.
gpu:
	$(or $(GPU_PYTHON),$(PYTHON)) -m benchmarks.gpu $(if $(SMALL),--small) $(or $(RESULTS),gpu-results.jsonl)

# Compiles for a GPU, and needs none: make cuda, or make cuda ONLY=kernels DATA=folder. It installs 1.4 GB.
cuda: .venv-cuda/.done
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(or $(ONLY),programs)

.venv-cuda/.done: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/pip install -q --disable-pip-version-check -e ".[tagger]" optax jax-cuda12-plugin \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12
	touch $@

.venv/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("jfail needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

.venv/.test: .venv/.core
	$(BIN)/pip install -q --disable-pip-version-check -e ".[test]"
	touch $@
