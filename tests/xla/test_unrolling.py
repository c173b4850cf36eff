"""The unrolled form of a function equals `vmap`, whatever the function is made of."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from polaron_jax.xla.unrolling import over_batch

STEPS = [
    lambda a, q: a.at[0, 1].set(jnp.cos(q[0])),
    lambda a, q: a.at[1].add(q[1]),
    lambda a, q: a @ a.T / 3,
    lambda a, q: a * jnp.exp(1j * q[0]),
    lambda a, q: a[::-1] + jnp.sin(q).sum(),
    lambda a, q: jnp.where(q[0] > 0, a, a.conj()),
    lambda a, q: jnp.diag(a[0]) + jnp.roll(a, 1, 0),
    lambda a, q: jnp.pad(a[:2, :2], (0, 1)) / (2 + jnp.cos(q[1])),
    lambda a, q: jnp.cumsum(a, 1) - jnp.abs(a).max(),
    lambda a, q: jnp.stack(jnp.split(a.ravel(), 3), 1) ** 2,
    lambda a, q: a[np.array([2, 0, 1])] + jnp.outer(a[0], a[1]).real,
    lambda a, q: jnp.einsum("ij,jk,k->ik", a, a, np.arange(3.0)) + jnp.trace(a),
]


@settings(max_examples=15)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=3))
def test_unrolling_equals_vmap(steps):
    def function(q):
        return reduce(lambda a, step: step(a, q), steps, np.arange(9.0).reshape(3, 3) / 9 * q[0])

    q = np.random.default_rng(0).uniform(-3, 3, (2, 5)).astype(np.float32)
    found, expected = jax.jit(
        lambda q: (over_batch(function, tuple(q)), jax.vmap(function, -1, -1)(q))
    )(q)
    np.testing.assert_allclose(found, expected, atol=1e-5 * (1 + np.abs(expected).max()))
