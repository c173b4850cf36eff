import jax
import numpy as np

from polaron_jax.sampling import flow


def test_both_forms_of_the_flow_draw_the_same_points():
    random = np.random.default_rng(0)
    trained = jax.tree.map(
        lambda leaf: (leaf + random.normal(size=leaf.shape) / 3).astype(np.float32),
        flow.uniform_flow(4, np.float32),
    )
    u, broad = random.uniform(size=(4, 256)).astype(np.float32), np.arange(256) < 32
    plain, fused = (jax.jit(flow.draw, static_argnums=3)(trained, u, broad, f) for f in (0, 1))
    for a, b in zip(plain, fused, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)
    density = np.exp(jax.jit(flow.log_density)(trained, fused[0])[0])
    np.testing.assert_allclose(np.prod(fused[1], 0), density, rtol=1e-3)
