# Each target builds the virtual environment that it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-exhaustive lint notebooks check-notebooks check-wheel benchmark docs

demo: $(VENV)/plot
	$(BIN)/jaxcrm demo $(ARGS)

test: $(VENV)/test
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

test-exhaustive: $(VENV)/test
	$(BIN)/pytest -q -n 2 --dist worksteal --exhaustive $(ARGS)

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
check-wheel: $(VENV)/plot
	target=$$(mktemp -d) && trap 'rm -rf "$$target"' EXIT && \
	$(BIN)/pip wheel -q --no-deps -w "$$target" . && \
	$(BIN)/pip install -q --no-deps --target "$$target" "$$target"/*.whl && \
	test -f "$$target/jaxcrm/py.typed" && cd "$$target" && \
	"$(abspath $(BIN))/python" -m jaxcrm demo --draws 30

benchmark: $(VENV)/plot
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/plot
	$(BIN)/python docs/build_reference.py

$(VENV)/plot $(VENV)/test: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[$(@F)]"
	touch $@
