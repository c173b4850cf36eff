PYTHON ?= python3
DEVICE ?= cpu
ARGS ?=

CPU := .venv/cpu
# cuda12 serves older cards and drivers.
EXTRA ?= cuda
CUDA := .venv/$(EXTRA)
NEWEST := .venv/newest
# The latest Python on the path or under pyenv, leaving out any that does not start.
NEWEST_PYTHON ?= $(shell for python in $(PYTHON) $(foreach minor,12 13 14 15 16,python3.$(minor)) \
	$(wildcard $(HOME)/.pyenv/versions/3.*/bin/python); do \
	$$python -c 'import sys; print(sys.hexversion, sys.executable)' 2>/dev/null; \
	done | sort -n | tail -n 1 | cut -d ' ' -f 2-)
ENV := $(if $(filter gpu,$(DEVICE)),$(CUDA),$(CPU))

.PHONY: run test test-newest validate lint bench gpu-report

run: $(ENV)/installed
	$(ENV)/bin/python -m experiments.blfssh --order 6 --device gpu $(ARGS)

test: $(ENV)/installed-dev
	$(ENV)/bin/python -m pytest -n 2 --device $(DEVICE) -m "not slow" $(ARGS)

# A fresh environment each time, so that it gets the newest JAX.
test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --editable ".[dev]"
	$(NEWEST)/bin/python -c 'import sys, jax; print("Python", sys.version, "JAX", jax.__version__)'
	$(NEWEST)/bin/python -m pytest -n 2 -m "not slow" $(ARGS)

validate: $(ENV)/installed-dev
	$(ENV)/bin/python -m pytest -n 2 --device $(DEVICE) $(ARGS)

lint: $(CPU)/installed-dev
	$(CPU)/bin/ruff check .
	$(CPU)/bin/ruff format --check .
	$(CPU)/bin/mypy

bench: $(ENV)/installed-bench build/dmc build/dmc_energy
	$(ENV)/bin/python -m kernels.bench --device $(DEVICE) $(ARGS)

gpu-report: $(CUDA)/installed-report
	$(CUDA)/bin/python -m kernels.gpu_report $(ARGS)

build/%: kernels/%.c
	mkdir -p build
	$(CC) -O3 -march=native -ffast-math $< -o $@ -lm

$(CPU)/installed $(CUDA)/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".$(if $(filter $(CUDA),$(@D)),[$(EXTRA)])"
	touch $@

%/installed-dev: %/installed
	$(@D)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@

%/installed-bench: %/installed
	$(@D)/bin/python -m pip install --quiet --editable ".[bench]"
	touch $@

# The report reaches into private modules, so it needs the version that it was written for.
%/installed-report: %/installed
	$(@D)/bin/python -m pip install --quiet "jax[cuda13]==0.10.2"
	touch $@
