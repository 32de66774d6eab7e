PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow lint docs notebooks wheel bench device-check install-all

run: $(VENV)/.has-core
	$(BIN)/jaxqse estimate

# The tests spend much of their time compiling, and these flags shorten that. XLA aborts on a flag
# that it does not know, so they are tried first. `make test QUICK_XLA=` compiles as users do.
QUICK_XLA := --xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1 \
	--xla_llvm_disable_expensive_passes=true
OLDER_XLA := $(if $(QUICK_XLA),--xla_cpu_use_fusion_emitters=false)

# Each worker has a core, so BLAS threads would only get in each other's way.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# make test TESTS="tests/law -k lobes"
MARKS := not slow
test: $(VENV)/.has-test
	for XLA_FLAGS in "$(QUICK_XLA) $(OLDER_XLA)" "$(QUICK_XLA)" ""; do \
		export XLA_FLAGS; $(BIN)/python -c "import jax; jax.devices()" && break; \
	done 2>/dev/null; \
	$(PYTEST) -m "$(MARKS)" $(TESTS)

test-slow:
	$(MAKE) test MARKS=slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs -d build/doctrees . build/site

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter execute --timeout 600 notebooks/*.ipynb

# Install the wheel into a new environment outside the checkout, and run it there.
wheel: $(VENV)/.has-dev
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m build --quiet --outdir "$$scratch"; \
	$(BIN)/python -m venv --without-pip "$$scratch/env"; \
	$(BIN)/python -m pip --python "$$scratch/env/bin/python" install -q --no-compile "$$scratch"/*.whl; \
	cd "$$scratch"; env/bin/jaxqse estimate --plot errors.png

# make bench ARGS="--quick" or ARGS="irreps network"
bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

# On a GPU: make device-check EXTRA=cuda13
device-check: $(VENV)/.has-core $(EXTRA:%=$(VENV)/.has-%)
	$(BIN)/python -m benchmarks gpu --out benchmarks/results-gpu.json $(ARGS)

# Several extras in one go. The tests of other frameworks' objects run only with `frameworks`.
EXTRAS ?= dev docs frameworks notebooks bench
install-all: | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$$(echo $(EXTRAS) | tr ' ' ,)]"
	@touch $(addprefix $(VENV)/.has-,core $(EXTRAS) $(if $(filter dev,$(EXTRAS)),test))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
