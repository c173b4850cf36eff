import weakref

import jax.numpy as jnp
import numpy as np

from polaron_jax.xla import mappings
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
