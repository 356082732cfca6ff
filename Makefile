PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests that run many paths, of every scheme and through every public function.
BOTH_WAYS := tests/paths tests/ensemble tests/extinction tests/filtering tests/language tests/generated \
	tests/test_released.py tests/thresholds/test_thresholds.py tests/thresholds/test_with_events.py \
	tests/calibration/test_calibration.py

.PHONY: demo figure test test-plain test-slow lint benchmark notebooks

demo: $(VENV)/.installed
	$(BIN)/jaxepi run examples/noise_extinction.toml --out results/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-plain: $(VENV)/.dev
	JAXEPI_BACKEND=scan $(BIN)/pytest -q -n 2 --dist loadfile -m "not slow" $(BOTH_WAYS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/throughput.py
	$(BIN)/python benchmarks/sizes.py

figure: demo
	cp results/demo/response.png docs/demo.png

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/refresh.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@
