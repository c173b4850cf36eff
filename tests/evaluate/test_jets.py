"""The sweep's own derivatives against automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from polaron_jax.evaluate.graph import whole_order
from polaron_jax.evaluate.jets import sweep_jets
from polaron_jax.evaluate.sweep import sweep_resolvent


@pytest.mark.parametrize("vertex_terms", [1, 3], ids=["constant vertex", "vertex with p"])
def test_jets_are_the_sweeps_derivatives(x64, vertex_terms):
    graph, random = whole_order(6, True), np.random.default_rng(0)
    energy = random.uniform(0.5, 1.5, (3, 8, 2))
    vertex = random.normal(size=(vertex_terms, len(graph.links), 2))
    vertex[:, 0] = 0  # the padding
    z, gain = jnp.array(0.7), jnp.array(1.3)

    def sweep(shifts):
        p, omega, phonons = shifts
        powers = jnp.array([1, p, p * p / 2])[:, None, None]
        energies = (powers * energy).sum(0) + phonons * np.bitwise_count(np.arange(8))[:, None]
        vertices = (powers[:vertex_terms] * vertex).sum(0)
        return jnp.stack(sweep_resolvent(graph, energies, vertices, z - omega, None, gain))

    zero = jnp.zeros(3)
    first, second = jax.jit(jax.jacfwd(sweep))(zero), jax.jit(jax.jacfwd(jax.jacfwd(sweep)))(zero)
    by_p, by_omega, by_phonons = np.moveaxis(first, -1, 0)
    expected = (
        jax.jit(sweep)(zero),
        by_p,
        by_omega,
        second[..., 0, 0],
        second[..., 0, 1],
        by_phonons,
    )
    found = jax.jit(sweep_jets, static_argnums=0)(graph, energy, vertex, z, gain)
    np.testing.assert_allclose(found, expected, rtol=1e-10)
