# Each target sets up its own environment, under .venv.
VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
# Programs are in double quotes, without which cmd.exe takes a slash for an option.
PYTEST := "$(BIN)/pytest" -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs notebooks calibration compilers functions benchmarks simopt gpu-check gpu-benchmark

demo: $(VENV)/base.installed
	"$(BIN)/jaxsens" compare configs/mg1.toml

test: $(VENV)/test.installed
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/test.installed
	$(PYTEST) -m slow $(TESTS)

lint: $(VENV)/lint.installed
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

docs: $(VENV)/docs.installed
	"$(BIN)/mkdocs" build

notebooks: $(VENV)/notebooks.installed
	"$(BIN)/python" notebooks/run.py

# The coverage table comes last, since a row outside its band stops make.
calibration: $(VENV)/base.installed
	"$(BIN)/python" -m studies.fitted_inputs
	"$(BIN)/python" -m studies.generated --first 80000
	"$(BIN)/python" -m studies.calibration

compilers: $(VENV)/base.installed
	"$(BIN)/python" -m studies.compilers
	"$(BIN)/python" -m studies.programs

functions: $(VENV)/base.installed
	"$(BIN)/python" -m studies.generated_functions 200 1000

benchmarks: $(VENV)/benchmarks.installed
	"$(BIN)/python" -m benchmarks

# SimOpt pins NumPy, so it gets an environment of its own.
simopt:
	$(MAKE) VENV="$(VENV)-simopt" "$(VENV)-simopt/simopt.installed"
	"$(VENV)-simopt/$(notdir $(BIN))/python" -m benchmarks.against_simopt

# JAX's CUDA plugin complains wherever it finds no card, so it gets an environment of its own.
gpu-check:
	$(MAKE) VENV="$(VENV)-gpu" "$(VENV)-gpu/cuda12.installed"
	"$(VENV)-gpu/$(notdir $(BIN))/python" -m studies.gpu

gpu-benchmark:
	$(MAKE) VENV="$(VENV)-gpu" "$(VENV)-gpu/cuda12.installed"
	"$(VENV)-gpu/$(notdir $(BIN))/python" -m benchmarks.device

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'jaxsens needs Python 3.11 or newer: make PYTHON=python3.13')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet $(if $(CONSTRAINTS),--constraint "$(CONSTRAINTS)" )--editable ".$(if $(filter base,$*),,[$*])"
	@echo installed> "$@"
