PYTHON ?= python3
DEVICE ?= cpu
ARGS ?=
# With VENV=no nothing is installed: each target runs with the packages that PYTHON has.
VENV ?= yes

# cuda12 serves older cards and drivers.
EXTRA ?= cuda
CPU := .venv/cpu
CUDA := .venv/$(EXTRA)
ENV = $(if $(filter gpu,$(DEVICE)),$(CUDA),$(CPU))
# The latest Python on the path or under pyenv, leaving out any that does not start.
NEWEST_PYTHON ?= $(shell for python in $(PYTHON) $(foreach minor,12 13 14 15 16,python3.$(minor)) \
	$(wildcard $(HOME)/.pyenv/versions/3.*/bin/python); do \
	$$python -c 'import sys; print(sys.hexversion, sys.executable)' 2>/dev/null; \
	done | sort -n | tail -n 1 | cut -d ' ' -f 2-)

# Unless DEVICE is given, the check takes a GPU where there is one.
CHECKED_DEVICE := $(if $(filter file,$(origin DEVICE)),auto,$(DEVICE))
CHECKED_ENV := $(if $(filter auto,$(CHECKED_DEVICE)),$(if $(wildcard /dev/nvidiactl /dev/dxg),$(CUDA),$(CPU)),$(ENV))

# $(call python,ENVIRONMENT), and $(call ready,ENVIRONMENT,GROUP) for what must come before it.
ifeq ($(VENV),no)
python = $(PYTHON)
ready = has-$2
else
python = $1/bin/python
ready = $1/$2
endif

QUICK := -m "not slow" --compile-quickly

.PHONY: run test test-newest validate lint bench gpu-check gpu-report

run: $(call ready,$(ENV),installed)
	$(call python,$(ENV)) -m experiments.blfssh --order 6 --device gpu $(ARGS)

test: $(call ready,$(ENV),installed-dev)
	$(call python,$(ENV)) -m pytest -n 2 --dist worksteal --device $(DEVICE) $(QUICK) $(ARGS)

validate: $(call ready,$(ENV),installed-dev)
	$(call python,$(ENV)) -m pytest -n 2 --dist worksteal --device $(DEVICE) $(ARGS)

lint: $(if $(filter no,$(VENV)),has-linters,$(CPU)/installed-dev)
	$(call python,$(CPU)) -m ruff check .
	$(call python,$(CPU)) -m ruff format --check .
	$(call python,$(CPU)) -m mypy

bench: $(call ready,$(ENV),installed-bench) build/dmc build/dmc_energy
	$(call python,$(ENV)) -m kernels.bench --device $(DEVICE) $(ARGS)

gpu-check: $(call ready,$(CHECKED_ENV),installed)
	$(call python,$(CHECKED_ENV)) -m kernels.gpu_check --device $(CHECKED_DEVICE) $(ARGS)

gpu-report: $(call ready,$(CUDA),installed-report)
	$(call python,$(CUDA)) -m kernels.gpu_report $(ARGS)

ifeq ($(VENV),no)
test-newest: test
else
# A fresh environment each time, so that it gets the newest JAX.
test-newest:
	$(NEWEST_PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/python -m pip install --quiet --editable ".[dev]"
	.venv/newest/bin/python -c 'import sys, jax; print("Python", sys.version, "JAX", jax.__version__)'
	.venv/newest/bin/python -m pytest -n 2 --dist worksteal $(QUICK) $(ARGS)
endif

build/%: kernels/%.c
	mkdir -p build
	$(CC) -O3 -march=native -ffast-math $< -o $@ -lm

CHECK_VERSION = $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later: set PYTHON")'

# A command names the packages that it lacks by itself. Test runners and linters do not.
MODULES_installed-dev := pytest xdist hypothesis xarray h5netcdf h5py jax jaxtyping matplotlib optax tabulate tqdm charset_normalizer f90nml
MODULES_linters := ruff mypy
has-%:
	@$(CHECK_VERSION)
	@$(PYTHON) -m polaron_jax.cli.packages $(MODULES_$*)

$(CPU)/installed $(CUDA)/installed: pyproject.toml
	$(CHECK_VERSION)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".$(if $(filter $(CUDA),$(@D)),[$(EXTRA)])"
	touch $@

%/installed-dev: %/installed
	$(@D)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@

%/installed-bench: %/installed
	$(@D)/bin/python -m pip install --quiet --editable ".[bench]"
	touch $@

# The report reaches into private modules, so it needs a version that it was tried with.
%/installed-report: %/installed
	$(@D)/bin/python -m pip install --quiet "jax[cuda13]==0.10.2"
	touch $@
