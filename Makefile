PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint wheel-check dev

demo: .venv/.demo
	$(BIN)/wx-jax demo --out=out/demo

# Tests spend most of their time compiling. The older emitters, which a JAX later than the pinned
# one lacks, save a third of that, and not optimising saves another. The other
# tests fill the cores, so compiling in parallel only adds work.
QUICK_COMPILING := --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
test-all: export XLA_FLAGS = $(QUICK_COMPILING)
test: export XLA_FLAGS = $(QUICK_COMPILING) --xla_backend_optimization_level=0
test: lint
	$(BIN)/pytest -n 2 --dist=loadgroup -m "not slow"

test-all: lint
	$(BIN)/pytest -n 2 --dist=loadgroup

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
