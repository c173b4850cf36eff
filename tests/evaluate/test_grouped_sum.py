import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import PAPER

import polaron_jax as pj
from polaron_jax.evaluate.graph import whole_order

COMPLEX = pj.LatticeModel(
    lambda k: -jnp.cos(k).sum(),
    lambda q: 1 + 0.2 * jnp.cos(q[0]),
    lambda k, q: jnp.cos(k[0]) + 1j * jnp.sin(k[1] + 2 * q[0]),
    dim=2,
)


@jax.jit
def row_by_row(model, p, times, momenta, pairings):
    """The definition that `grouped_sum` must match: each diagram in turn, for one branch."""
    segments = jnp.arange(len(times) - 1)[:, None]
    phonons = jax.vmap(model.phonon)(momenta)

    def diagram(pairs):
        emitted, absorbed = pairs.T
        above = (emitted <= segments) & (segments < absorbed)  # (segments, lines)
        k = p + jnp.where(above[:, :, None], momenta, 0).sum(1)
        energy = jax.vmap(model.electron)(k) + jnp.where(above, phonons, 0).sum(1)
        emissions = jax.vmap(model.vertex)(k[emitted] - momenta, momenta)
        absorptions = jax.vmap(model.vertex)(k[absorbed - 1] - momenta, momenta).conj()
        return jnp.prod(emissions * absorptions) * jnp.exp(-jnp.sum(jnp.diff(times) * energy))

    return jax.vmap(diagram)(jnp.asarray(pairings)).sum()


def configuration(order, dim, seed=0):
    random = np.random.default_rng(seed)
    times = np.r_[0, np.sort(random.uniform(0, 2, order - 2)), 2]
    return random.uniform(-1, 1, dim), times, random.uniform(-2, 2, (order // 2, dim))


@pytest.mark.parametrize(
    "model, order",
    [(PAPER, 2), (PAPER, 12), (pj.Holstein(1, 1, 1, dim=2), 6), (pj.Frohlich(1), 6), (COMPLEX, 6)],
)
def test_graph_equals_the_row_by_row_sum(x64, model, order):
    at = configuration(order, model.dim)
    assert_allclose(pj.grouped_sum(model, *at), row_by_row(model, *at, pj.pairings(order)), 1e-11)


@pytest.mark.parametrize("rows", [[17], slice(0, 5), slice(3, None, 4)])
def test_any_subset(x64, rows):
    at, chosen = configuration(8, 1), pj.pairings(8)[rows]
    assert_allclose(
        pj.grouped_sum(PAPER, *at, diagrams=chosen), row_by_row(PAPER, *at, chosen), 1e-11
    )


def test_jit_vmap_and_grad_in_single_precision():
    batch = [jnp.array(x) for x in zip(*(configuration(4, 1, s) for s in range(3)), strict=True)]

    def gradients(function):
        return jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1, 2)), (None, 0, 0, 0)))(
            PAPER, *batch
        )

    fast, plain = gradients(pj.grouped_sum), gradients(lambda *x: row_by_row(*x, pj.pairings(4)))
    assert fast[0].dtype == jnp.float32
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(plain), strict=True):
        assert_allclose(a, b, rtol=2e-4, atol=1e-6)


def test_order_24_has_a_path_for_every_diagram():
    paths = np.ones(1, object)
    for layer in whole_order(24).layers:
        paths = (paths[layer.source] * (layer.link > 0)).sum(1)
    assert paths.tolist() == [pj.count_diagrams(24)]


@given(st.integers(0, 10**6), st.floats(0.1, 3), st.floats(-5, 5))
def test_scaling_parity_and_shift(seed, g, shift):
    p, times, momenta = configuration(12, 1, seed)
    with jax.enable_x64(True):
        value = pj.grouped_sum(PAPER, p, times, momenta)
        changed = pj.BLFSSH(0.25, 0.8, g, -0.3 + shift)
        expected = value * g**12 * np.exp(-shift * times[-1])
        assert_allclose(pj.grouped_sum(changed, -p, times, -momenta), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "diagrams, cause",
    [
        ([[[0, 1], [2, 3]]], "reducible"),
        ([[[0, 3], [1, 1]]], "each of the vertices"),
        ([[[0, 3], [1, 2]]] * 2, "twice"),
        ([], "empty"),
        (pj.pairings(6), "order 6"),
        (pj.list_diagrams(4, "vertex"), "legs"),
    ],
)
def test_bad_subsets(diagrams, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.grouped_sum(PAPER, *configuration(4, 1), diagrams=diagrams)
