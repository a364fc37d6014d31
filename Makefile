PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-latest lint wheel-check dev

demo: .venv/.demo
	$(BIN)/wx-jax demo --out=out/demo

# Tests spend most of their time compiling. The older emitters, where JAX still has them, save a
# third of that, and not optimising saves another. The other tests fill the cores, so compiling
# in parallel only adds work.
OLDER_EMITTERS := import jax; jax.__version_info__ < (0, 10, 3) and print("--xla_cpu_use_fusion_emitters=false")
QUICK_COMPILING = $$($(BIN)/python -c '$(OLDER_EMITTERS)') --xla_cpu_parallel_codegen_split_count=1
PYTEST = $(BIN)/pytest -n 2 --dist=loadgroup
QUICK_TESTS = XLA_FLAGS="$(QUICK_COMPILING) --xla_backend_optimization_level=0" $(PYTEST) -m "not slow"

test: lint
	$(QUICK_TESTS)

test-all: lint
	XLA_FLAGS="$(QUICK_COMPILING)" $(PYTEST)

# Without the pins. Give it the newest Python that you have: make test-latest PYTHON=python3.13
test-latest: BIN := .venv-latest/bin
test-latest:
	$(PYTHON) -m venv .venv-latest
	$(BIN)/pip install --quiet --upgrade --upgrade-strategy=eager --editable '.[test]'
	$(QUICK_TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check:
	PYTHON=$(PYTHON) tests/installed.sh wheel

dev: .venv/.test .venv/.peers

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("wx_jax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# .venv/.NAME marks that the project is installed with the extra NAME.
.venv/.%: pyproject.toml requirements.txt | $(BIN)/pip
	@echo "Installing wx_jax[$*] into .venv. The first time takes a minute or two."
	@$(BIN)/pip install --quiet --constraint requirements.txt --editable '.[$*]'
	@touch $@
