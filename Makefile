# Each target sets up .venv first. Choose the interpreter with `make PYTHON=python3.12 test`.
PYTHON ?= $(firstword $(foreach p,python3 python3.13 python3.12 python3.11,\
	$(shell $(p) -c 'import sys; sys.version_info >= (3, 11) and print("$(p)")' 2>/dev/null)))
VENV ?= .venv
PROCESSES ?= 2
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
BUILT_FROM := pyproject.toml $(wildcard dkernel/kernels/fused/*.[ch])
.SECONDARY:
.PHONY: demo demo-lowest demo-newest test test-compare lint bench clean

demo: $(VENV)/.with-test
	$(BIN)/dkernel demo demo

# The demo on the lowest versions that pyproject.toml declares.
demo-lowest: | $(BIN)/uv
	$(call demo_in,lowest,$(BIN)/python,--resolution lowest-direct)

# The demo on the newest Python that uv or pyenv knows to be installed.
demo-newest: | $(BIN)/uv
	@newest=$$($(BIN)/python .ci/newest_python.py $(BIN)/uv) && if [ -z "$$newest" ]; then \
		echo "No Python newer than $$($(BIN)/python -V) is installed, so the demo was not run on one."; \
	else $(call demo_in,newest,"$$newest"); fi

demo_in = $(BIN)/uv venv --quiet --clear --python $(2) $(VENV)-$(1) \
	&& $(BIN)/uv pip install --quiet --only-binary :all: --python $(VENV)-$(1)/bin/python $(3) --editable . \
	&& $(VENV)-$(1)/bin/python -V && $(VENV)-$(1)/bin/dkernel demo $(VENV)-$(1)/demo

test: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses $(PROCESSES) --dist loadfile $(PYTEST_ARGS)

# The comparison's libraries get an environment of their own, since statsforecast holds pandas below 3.
# There a missing library fails a test, where `make test` skips it.
test-compare: $(VENV)-compare/.installed
	DKERNEL_EXTRAS=1 $(VENV)-compare/bin/pytest --slow tests/forecasting/comparison tests/workflows/backtest/test_comparison.py \
		"tests/docs/test_examples.py::test_the_examples_of_a_page_run_in_order[comparison.md]"

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) $(VENV)-compare $(VENV)-lowest $(VENV)-newest demo

$(BIN)/uv:
	@test -n "$(PYTHON)" || { echo "dkernel needs Python 3.11 or later. Name one with PYTHON=..."; exit 2; }
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

# uv installs in seconds. pip takes over where only it is set up to reach a package index.
$(VENV)/.with-%: $(BUILT_FROM) | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".[$*]" \
		|| $(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# pip installs PyTorch, so that the CPU build is taken where pip is set up to find one.
$(VENV)-compare/.installed: $(BUILT_FROM) | $(BIN)/uv
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet "$(TORCH)"
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(@D)/bin/python --editable ".[test,trees,series]" \
		|| $(@D)/bin/python -m pip install --quiet --editable ".[test,trees,series]"
	touch $@
