# Each target but `gpu` builds the virtual environment that it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: gpu demo test test-slow test-exhaustive test-newest test-pandas launches lint notebooks check-notebooks check-wheel benchmark docs

demo: $(VENV)/plot
	$(BIN)/jaxcrm demo $(ARGS)

test: $(VENV)/test
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

test-slow: $(VENV)/test
	$(BIN)/pytest -q -n 2 --dist worksteal --slow $(ARGS)

test-exhaustive: $(VENV)/test
	$(BIN)/pytest -q -n 2 --dist worksteal --exhaustive $(ARGS)

# The newest JAX needs Python 3.12 or later. Choose one with NEWER=, or let this look for it.
NEWER ?= $(firstword $(shell for python in python3 python3.14 python3.13 python3.12 \
	$(wildcard $(HOME)/.pyenv/versions/3.*/bin/python); do $$python -c \
	"import sys, ensurepip; assert sys.version_info >= (3, 12); print(sys.executable)" 2> /dev/null; done))

test-newest:
	@python="$(NEWER)"; if [ -z "$$python" ]; then echo "Skipped: there is no Python 3.12 or later."; \
	else "$$python" -m venv $(VENV)-newest && \
	$(VENV)-newest/bin/pip install -q --no-compile --upgrade -e . jax jaxlib && \
	$(VENV)-newest/bin/python -m tests.smoke; fi

# anndata holds pandas back, so the newest pandas is tried apart from it.
test-pandas: $(VENV)/test
	$(BIN)/pip install -q --no-deps --upgrade --target $(VENV)/pandas pandas
	PYTHONPATH=$(VENV)/pandas $(BIN)/pytest -q tests/arguments tests/tables tests/cli/test_reading.py tests/cli/test_layouts.py

lint: $(VENV)/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run the notebooks at full size, and store their outputs.
notebooks: $(VENV)/test
	$(BIN)/python notebooks/execute.py --save

check-notebooks: $(VENV)/test
	$(BIN)/python notebooks/execute.py

# Build the wheel, and use it from outside the checkout.
check-wheel: $(VENV)/test
	target=$$(mktemp -d) && trap 'rm -rf "$$target"' EXIT && \
	$(BIN)/pip wheel -q --no-deps -w "$$target" . && \
	$(BIN)/pip install -q --no-deps --target "$$target" "$$target"/*.whl && \
	test -f "$$target/jaxcrm/py.typed" && cd "$$target" && \
	"$(abspath $(BIN))/python" -c "from jaxcrm.demo import galaxies; assert len(galaxies()) == 82" && \
	"$(abspath $(BIN))/python" -m jaxcrm plan pitman-yor -n 10 --no-cache && \
	"$(abspath $(BIN))/python" -m jaxcrm species jaxcrm/demo/trees.csv --no-cache

# This alone installs nothing: it uses the Python that has your CUDA build of JAX.
gpu:
	$(PYTHON) -m benchmarks.gpu $(ARGS)

# With an NVIDIA driver, the benchmarks get JAX's CUDA build, and so run on the GPU.
benchmark: $(VENV)/notebooks
	if nvidia-smi -L > /dev/null 2>&1; then $(BIN)/pip install -q "jax[cuda13]"; fi
	$(BIN)/python -m benchmarks $(ARGS)

# Compile for an H100, with or without one. The CUDA plugin gets an environment of its own.
launches: $(VENV)-cuda/ready
	PATH="$$(dirname $$(find $(abspath $(VENV))-cuda/ -name ptxas | head -n 1)):$$PATH" \
	JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 JAX_PLATFORMS=cpu \
	$(VENV)-cuda/bin/python -m benchmarks.launches $(ARGS)

$(VENV)-cuda/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e .
	version=$$($(@D)/bin/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(@D)/bin/pip install -q jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version nvidia-cuda-nvcc
	touch $@

docs: $(VENV)/plot
	$(BIN)/python docs/build_reference.py

# Most modules are never imported, so Python compiles them as it needs them, and pip does not.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/plot $(VENV)/notebooks $(VENV)/test: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e ".[$(@F)]"
	touch $@
