import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from polaron_jax.xla import mappings
from polaron_jax.xla.options import compiler_options
from polaron_jax.xla.programs import CachedProgram


def test_compiled_code_is_dropped_before_the_mappings_run_out(monkeypatch):
    program = CachedProgram("sine", lambda x: jnp.sin(x), 0)
    first = weakref.ref(program.start(np.ones(1))[1].result())
    program(np.ones(2))
    assert first() is not None

    # Only this program is dropped, which spares the other tests a new compilation.
    monkeypatch.setattr(CachedProgram, "_all", [program])
    monkeypatch.setattr(CachedProgram, "_kept_share", 0.0)
    monkeypatch.setattr("jax.clear_caches", program.jitted.clear_cache)
    monkeypatch.setattr(mappings, "share_in_use", lambda: 0.9)
    np.testing.assert_allclose(program(np.ones(3)), np.sin(1), rtol=1e-6)
    assert first() is None

    program(np.ones(4))  # clearing freed nothing, so it is not tried again
    assert len(program.variants) == 2


def test_an_unknown_option_costs_no_other(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")  # whose options these are
    monkeypatch.setattr("polaron_jax.xla.options.FAST_TO_COMPILE", {"xla_not_an_option": True})
    options = compiler_options.__wrapped__(True)
    assert "xla_not_an_option" not in options and options["xla_cpu_prefer_vector_width"] == 256


@pytest.fixture
def kept_programs(tmp_path):
    """Runs a program as a new process would, and returns the files that are then kept."""
    offset = np.random.default_rng().random()  # so that JAX's own cache has never seen it

    def run():
        np.testing.assert_allclose(
            CachedProgram("add", lambda x: x + offset, 0)(np.ones(3)), 1 + offset, 1e-6
        )
        return list(tmp_path.glob("polaron-jax-programs/*"))

    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield run
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_damaged_program_is_not_loaded(kept_programs, monkeypatch):
    (file,) = kept_programs()
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    loaded = []
    monkeypatch.setattr("pickle.loads", loaded.append)
    assert kept_programs() == [file] and not loaded


def test_nothing_is_kept_once_the_sources_have_changed(kept_programs, monkeypatch):
    monkeypatch.setattr("polaron_jax.sources._AT_IMPORT", [])
    assert kept_programs() == []
