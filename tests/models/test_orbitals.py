"""A Holstein chain written with two sites in a cell is still that chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from reference import assert_agrees, assert_covers

import polaron_jax as pj

SLOW = pytest.mark.slow


def basis(twist, k):
    """A complex one, which depends on k."""
    angle, phase = twist * (0.7 + jnp.sin(k[0])), jnp.exp(1j * twist * (1 + jnp.cos(k[0])))
    c, s = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[c, s * phase], [-s / phase, c]])


def band(twist, k):
    hop = -(1 + jnp.exp(-1j * k[0]))
    return basis(twist, k) @ jnp.array([[0, hop], [hop.conj(), 0]]) @ basis(twist, k).conj().T


def on_sites(twist, g, k, q):
    sites = jnp.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1.0]]])
    return g * basis(twist, k + q)[None] @ sites @ basis(twist, k).conj().T[None]


def folded(twist=1.0, g=1.0):
    functions = Partial(band, twist), lambda q: jnp.ones(2), Partial(on_sites, twist, g)
    return pj.LatticeModel(*functions, branches=2, orbitals=2)


def twins(g, other=None):
    """Two copies of a chain, which are degenerate everywhere."""
    vertex = Partial(lambda g, k, q: jnp.diag(g), jnp.array([g, g if other is None else other]))
    return pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]) * jnp.eye(2), lambda q: 1.0, vertex, orbitals=2
    )


def assert_is_the_chain(result, of_chain):
    """In the bands at the cell's p = 0.6, Σ is the chain's at 0.3 and at π + 0.3."""
    vectors = np.linalg.eigh(band(1.0, np.array([0.6])))[1]
    chain = [of_chain(pj.Holstein(1, 1, 1), p) for p in (0.3, np.pi + 0.3)]
    expected = vectors @ np.diag([x.mean for x in chain]) @ vectors.conj().T
    assert result.converged and result.mean.shape == (2, 2)
    spread = np.abs(result.error).max() + abs(chain[0].error)
    assert np.abs(result.mean - expected).max() < 4 * spread < 0.02 * np.abs(expected).max()


@SLOW
def test_sigma_in_frequency(tmp_path):
    result = pj.sigma_omega(0, folded(), 0.6, -2 + 0.5j, 4, 2**17)
    assert_is_the_chain(result, lambda chain, p: pj.sigma_omega(0, chain, p, -2 + 0.5j, 4, 2**17))
    pj.save(tmp_path / "a.nc", result)
    np.testing.assert_equal(vars(pj.load(tmp_path / "a.nc").results[0]), vars(result))
    (merged,) = pj.merge(result, pj.sigma_omega(1, folded(), 0.6, -2 + 0.5j, 4, 2**17)).results
    assert merged.by_order.shape == (2, 2, 2) and "i" in str(merged)


@SLOW
def test_sigma_in_time():
    result = pj.sigma_tau(0, folded(), 0.6, 1.5, 4, samples=2**17)
    assert_is_the_chain(result, lambda chain, p: pj.sigma_tau(0, chain, p, 1.5, 4))


def test_the_grouped_sum_and_its_gradient_at_a_degeneracy():
    times, momenta = np.array([0, 0.3, 0.5, 1.2]), np.array([0.4, -1.0])

    def matrix(g):
        return pj.grouped_sum(twins(g), 0.2, times, momenta)

    chain = pj.grouped_sum(pj.Holstein(1, 1, 0.7), 0.2, times, momenta)
    np.testing.assert_allclose(matrix(0.7), chain * np.eye(2), rtol=1e-4)
    np.testing.assert_allclose(jax.jacrev(matrix)(0.7), 4 / 0.7 * chain * np.eye(2), rtol=1e-4)


@SLOW
@pytest.mark.parametrize("options", [{"order": 8, "samples": 2**14}, {"samples": 2**21}])
@pytest.mark.parametrize("twist", [0.0, 1.0])
def test_the_chains_polaron_in_any_basis(twist, options):
    result = pj.quasiparticle(0, folded(twist), 0, **options)
    assert result.converged
    assert_covers(result.energy, -2.469685, 2e-3)
    assert_covers(result.weight, 0.738435, 0.01)
    assert_covers(result.mass, 1.350494, 0.05)
    assert_covers(result.phonons, 0.319412, 0.01)


@SLOW
def test_the_coupling_lifts_a_degeneracy_and_band_picks_the_pole():
    for index, g in enumerate((0.5, 0.3)):
        result = pj.quasiparticle(0, twins(0.3, 0.5), 0.2, 6, 2**15, band=index)
        chain = pj.quasiparticle(0, pj.Holstein(1, 1, g), 0.2, 6, 2**15)
        for name in ("energy", "weight", "mass"):
            ours, theirs = getattr(result, name), getattr(chain, name)
            assert_agrees(ours.mean, ours.error, theirs.mean, 1e-3, theirs.error)


@SLOW
def test_the_energys_gradient_at_a_degeneracy():
    def slope(make):
        return float(jax.grad(lambda g: pj.quasiparticle(0, make(g), 0, 6, 2**15).energy.mean)(0.5))

    assert slope(twins) == pytest.approx(slope(lambda g: pj.Holstein(1, 1, g)), rel=2e-3)


@SLOW
def test_the_spectrum_is_the_trace():
    grid = {"frequency": np.linspace(-3, 4, 71), "eta": 0.3, "order": 8, "samples": 2**16}
    result = pj.spectrum(0, folded(g=0.6), 0.6, **grid)
    chain = sum(pj.spectrum(0, pj.Holstein(1, 1, 0.6), p, **grid).mean for p in (0.3, np.pi + 0.3))
    assert result.sigma.shape == (71, 2, 2)
    assert np.abs(result.mean - chain).sum() < 0.02 * chain.sum()


@pytest.mark.parametrize(
    "electron, vertex, cause",
    [
        (lambda k: jnp.array([[0, 1.0], [2, 0]]), lambda k, q: jnp.eye(2), "not Hermitian"),
        (lambda k: jnp.ones(2), lambda k, q: jnp.eye(2), r"must return shape \(2, 2\)"),
        (lambda k: jnp.eye(2), lambda k, q: 1.0, r"vertex\(k, q\) returned shape \(\)"),
    ],
)
def test_bad_matrices_are_named(electron, vertex, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.sigma_omega(0, pj.LatticeModel(electron, lambda q: 1.0, vertex, orbitals=2), 0, 1j)
