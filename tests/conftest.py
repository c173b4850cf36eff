import gc
import json
import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests' workers already fill the cores
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or one takes 75% of a GPU

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

ROOT = Path(__file__).parent.parent
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

gc.set_threshold(200_000)  # tracing makes many small objects


def pytest_addoption(parser):
    parser.addoption("--device", choices=("cpu", "gpu"), help="by default, whatever JAX finds")
    parser.addoption("--compile-quickly", action="store_true", help="with little optimisation")


def pytest_configure(config):
    device = config.getoption("--device")
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that tests start
        jax.config.update("jax_platforms", "cpu")
    if device == "gpu" and jax.default_backend() != "gpu":
        raise pytest.UsageError("--device gpu: JAX finds no GPU, so no test has run")
    is_worker = hasattr(config, "workerinput")
    if config.getoption("--compile-quickly") and not is_worker:
        compile_quickly()


def compile_quickly():
    """The workers then compile all programs as the library does its short ones: twice as fast."""
    from polaron_jax.xla.options import FAST_TO_COMPILE, compiler_options

    known = compiler_options(hot=True)  # an unknown flag would abort them
    wanted = FAST_TO_COMPILE | {"xla_cpu_parallel_codegen_split_count": 1}
    flags = [f"--{name}={str(value).lower()}" for name, value in wanted.items() if name in known]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()


@pytest.fixture(autouse=True)
def cache_that_outlives_an_edit(monkeypatch):
    """So that after a small change only the programs that it touches are compiled again."""
    monkeypatch.setattr("polaron_jax.xla.programs._name_in_jaxs_cache", lambda name: name)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """What a test compiles under its own `jit` passes through no `CachedProgram`."""
    from polaron_jax.xla.programs import CachedProgram

    CachedProgram.make_room()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def without_clouds(monkeypatch):
    """The default among the sampling methods, as for a model that the clouds hand over."""
    monkeypatch.setattr("polaron_jax.observables.quasiparticle._may_try_clouds", lambda _: False)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs `polaron-jax` in this process; returns its exit status, output and messages."""
    from polaron_jax.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        status = 0
        try:
            main(line.split())
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def launch(tmp_path):
    """Starts `python -m ...` as a user would, in another folder.

    It runs on the tests' device, unless it asks for CPU `devices` to stand in for a cluster's.
    """
    started = []

    def start(line, devices=None, **environment):
        # PYTHONPATH may hold packages that were brought to a node without a network.
        paths = environment.get("PYTHONPATH"), str(ROOT), os.environ.get("PYTHONPATH")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        environment["JAX_NUM_CPU_DEVICES"] = str(devices or 1)
        if devices:
            environment["JAX_PLATFORMS"] = "cpu"
        process = subprocess.Popen(
            [sys.executable, "-m", *line.split()],
            cwd=tmp_path,
            env={**os.environ, **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()


@pytest.fixture
def finish():
    def wait(process, status=0):
        out, err = process.communicate(timeout=600)
        assert process.returncode == status, err
        return json.loads(out)

    return wait
