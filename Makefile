PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The demo's sizes, and where it writes. Each run gets a folder of its own.
EPISODES ?= 40
STEPS ?= 4096000
OUT ?= out/demo-$(shell date +%Y%m%d-%H%M%S)
OUT := $(OUT)

.PHONY: demo test docs bench

demo: $(VENV)/.has-train
	$(BIN)/safeshield compare quad --episodes $(EPISODES) --out $(OUT)/compare
	$(BIN)/safeshield train quad --approach 2 --algo ppo --steps $(STEPS) --out $(OUT)/agent
	$(BIN)/safeshield compare quad --policy $(OUT)/agent --noise uniform --episodes $(EPISODES) --gif --out $(OUT)/agent-report
	@echo
	@echo "The shields side by side:         $(abspath $(OUT))/compare/report.html"
	@echo "The agent, shield on and off:     $(abspath $(OUT))/agent-report/report.html"

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

docs: $(VENV)/.has-train,crazyflie,cluster,dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.has-train,crazyflie,bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stem names the extras. The constraint pins torch to the release that the figures were measured with.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch "$@"
