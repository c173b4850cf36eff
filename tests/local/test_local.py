import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import polaron_jax as pj

pytestmark = pytest.mark.usefixtures("x64")
Z = np.array([-2.5 + 0.1j, -0.4 + 0.3j, 1.7 + 0.05j])
G, OMEGA = 0.8, 0.7


@pytest.fixture
def atom():
    return pj.atomic_propagator(0.2)


def test_stieltjes_rogers_terms_and_values_agree_with_the_paths():
    assert pj.stieltjes_rogers_terms(3) == {(3,): 1, (2, 1): 2, (1, 2): 1, (1, 1, 1): 1}
    a, b = [Fraction(r + 2, 3) for r in range(9)], [r * r + 1 for r in range(9)]
    by_paths = sum(
        math.prod(
            a[h] * b[h + 1]
            for h, step in zip(np.cumsum(path) - 1, path, strict=True)
            if step > 0 and h
        )
        for path in pj.dyck_paths(14)
    )
    by_terms = sum(
        count * math.prod((a[r] * b[r + 1]) ** m for r, m in enumerate(powers, 1))
        for powers, count in pj.stieltjes_rogers_terms(6).items()
    )
    assert pj.stieltjes_rogers(6, a, b) == by_paths == by_terms


def test_propagators_are_their_densities_of_states():
    k = np.pi * (np.arange(4000) + 0.5) / 4000
    poles = 1 / (np.r_[Z, Z.conj(), -3][:, None] - 0.1 + 1.8 * np.cos(k))
    assert_allclose(pj.chain_propagator(0.9, 0.1)(np.r_[Z, Z.conj(), -3]), poles.mean(1))
    semicircle = (2 * np.sin(k) ** 2 * poles).mean(1)
    assert_allclose(pj.bethe_propagator(0.9, 0.1)(np.r_[Z, Z.conj(), -3]), semicircle)


@pytest.mark.parametrize("g", [0.0, 0.8, 4.0])
def test_atomic_limit_has_poisson_poles(g):
    atom, mean = pj.atomic_propagator(), (g / OMEGA) ** 2
    poles = sum(
        math.exp(-mean) * mean**k / math.factorial(k) / (Z + g * g / OMEGA - k * OMEGA)
        for k in range(150)
    )
    sigma = pj.local_sigma(atom, Z, g, OMEGA)
    assert_allclose(atom(Z - sigma), poles, rtol=1e-9)
    assert_allclose(pj.spectral_function(atom, Z, sigma), -poles.imag / np.pi, rtol=1e-9)


@pytest.mark.parametrize("kind", ["exact", "scba"])
def test_orders_are_sums_over_diagrams_and_add_up_to_the_fraction(kind):
    chain = pj.chain_propagator(0.5)
    diagrams = pj.iter_diagrams(8, "scba" if kind == "scba" else "self-energy")
    heights = np.array([np.cumsum(d.dyck_path[:-1]) for d in diagrams])
    by_hand = 0.1**8 * chain(Z[:, None, None] - OMEGA * heights).prod(2).sum(1)
    orders = pj.local_sigma_orders(chain, Z, 0.1, OMEGA, 24, kind)
    assert_allclose(orders[:, 3], by_hand)
    assert_allclose(orders.sum(1), pj.local_sigma(chain, Z, 0.1, OMEGA, kind), rtol=1e-9)


def test_band_scba_solves_its_equation_and_differs_from_the_fraction(atom):
    chain = pj.chain_propagator(1.0)
    sigma, below = (pj.band_scba(chain, z, G, OMEGA) for z in (Z, Z - OMEGA))
    assert_allclose(sigma, G * G * chain(Z - OMEGA - below))
    assert np.abs(sigma - pj.local_sigma(chain, Z, G, OMEGA, "scba")).max() > 1e-2
    assert_allclose(pj.band_scba(atom, Z, G, OMEGA), pj.local_sigma(atom, Z, G, OMEGA, "scba"))


def test_dmft_is_the_fixed_point_of_plain_iteration():
    z = Z[:, None] - OMEGA * np.arange(60)
    sigma = np.zeros_like(z)
    for _ in range(70):
        weiss = z - 0.25 * np.asarray(pj.bethe_propagator(0.5)(z - sigma))
        weiss, sigma = np.pad(weiss, ((0, 0), (0, 40)), "edge"), 0
        for r in range(40, 0, -1):
            sigma = r * G * G / (weiss[:, r : r + 60] - sigma)
    assert_allclose(pj.bethe_dmft(Z, 0.5, G, OMEGA), sigma[:, 0], rtol=1e-9)


def test_the_vertex_is_the_same_every_way(atom):
    full = pj.local_vertex(atom, Z, G, OMEGA)
    assert_allclose(pj.local_vertex(atom, Z, G, OMEGA, "ward"), full)
    orders = pj.local_vertex_orders(atom, Z, G, OMEGA, 10)
    assert_allclose(orders[:, 0], G * G * atom(Z - OMEGA) * atom(Z - 2 * OMEGA))
    for method in ("ward", "diagrams"):
        assert_allclose(pj.local_vertex_orders(atom, Z, G, OMEGA, 10, method), orders)
    series = 1 + pj.local_vertex_orders(atom, Z, 0.05, OMEGA, 24).sum(1)
    assert_allclose(series, pj.local_vertex(atom, Z, 0.05, OMEGA))


def test_ward_identity_holds_at_any_transfer_but_only_for_a_pole(atom):
    def both(propagator):
        methods = "ward", "diagrams"
        return [
            pj.local_vertex_orders(propagator, Z, G, OMEGA, 6, m, transfer=0.31) for m in methods
        ]

    assert_allclose(*both(atom))
    assert not np.allclose(*both(pj.chain_propagator(1.0)), rtol=1e-2)


def test_appendix_identity():
    energies = np.array([0.3, 1.1, 1.1, -0.2, 2.0])
    shifted, plain = (np.prod(1 / (z[:, None] - energies), 1) for z in (Z - 0.37, Z))
    assert_allclose(0.37 * pj.ward_insertions(Z, energies, 0.37).sum(1), shifted - plain)


def test_general_fraction_gives_the_exact_sigma_with_the_exact_vertex(atom):
    def ward(z):
        return pj.local_vertex(atom, z, G, OMEGA, "ward")

    for vertex, kind in ((ward, "exact"), (lambda z: 1.0, "scba")):
        sigma = pj.sigma_from_vertex(atom, Z, G, OMEGA, vertex)
        assert_allclose(sigma, pj.local_sigma(atom, Z, G, OMEGA, kind))


def test_depth_is_checked_also_under_jit(atom):
    with pytest.raises(pj.InputError, match="not converged at depth 4"):
        pj.local_sigma(atom, Z, 2.0, OMEGA, depth=4)
    assert np.isnan(jax.jit(lambda g: pj.local_sigma(atom, Z, g, OMEGA, depth=4))(2.0)).all()

    def sigma(g):
        return pj.local_sigma(atom, Z[0], g, OMEGA).real

    assert_allclose(jax.jit(jax.grad(sigma))(G), (sigma(G + 1e-6) - sigma(G - 1e-6)) / 2e-6, 1e-6)


def test_single_precision_converges_too():
    expected = pj.bethe_dmft(Z, 0.5, G, OMEGA)
    with jax.enable_x64(False):
        assert_allclose(pj.bethe_dmft(Z, 0.5, G, OMEGA), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "propagator, frequency, omega, cause",
    [
        (lambda z: 1 / z, 1.0, 1.0, "pole"),
        (lambda z: z * jnp.nan, 1j, 1.0, "NaN"),
        (lambda z: z.sum(), Z, 1.0, "propagator"),
        (lambda z: 1 / z, 1j, 0.0, "omega"),
        (lambda z: 1 / z, np.nan, 1.0, "frequency"),
    ],
)
def test_bad_input(propagator, frequency, omega, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.local_sigma_orders(propagator, frequency, 1.0, omega, 4)
