"""Users' own models: right, or flagged."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from reference import assert_covers, check
from scipy.integrate import quad
from scipy.special import ive

import polaron_jax as pj

SLOW = pytest.mark.slow


def cosine(k):
    return -2 * jnp.cos(k).sum()


def flat(q):
    return 1.0


def singular(a, centre, k, q):
    return 0.5 * jnp.abs(2 * jnp.sin((q - centre) / 2)) ** -a


def narrow(width, centre, k, q):
    height = 0.5 * jnp.sqrt(math.sqrt(2 * math.pi) / width)
    return height * jnp.exp(-((jnp.sin((q - centre) / 2) / width) ** 2))


def second_order(vertex, dim=1, omega=-3.0):
    return pj.sigma_omega(0, pj.LatticeModel(cosine, flat, vertex, dim), np.zeros(dim), omega, 2)


def singular_by_quadrature(a, centre):
    def smooth_part(x):
        propagators = sum(1 / (2 * np.cos(centre + side * x) - 4) for side in (1, -1))
        return 0.25 * np.sinc(x / (2 * np.pi)) ** (-2 * a) * propagators / (2 * np.pi)

    return quad(smooth_part, 0, np.pi, weight="alg", wvar=(-2 * a, 0))[0]


@pytest.mark.parametrize("centre", [0.0, 1.0, math.pi])
@pytest.mark.parametrize("a", [0.15, 0.3, 0.4])
def test_singular_vertices(a, centre):
    check(second_order(Partial(singular, a, centre)), singular_by_quadrature(a, centre), 2e-3)


@pytest.mark.parametrize("a, centre", [(0.5, 0.0), (0.5, -2.2), (0.7, 1.0)])
def test_a_divergent_vertex_is_reported(a, centre):
    with pytest.warns(pj.ConvergenceWarning, match="diverges"):
        assert not second_order(Partial(singular, a, centre)).converged


@pytest.mark.parametrize("centre", [0.0, -2.2])
@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4])
def test_narrow_vertices(width, centre):
    x = np.linspace(-20 * width, 20 * width, 4001)
    square = 0.25 * math.sqrt(2 * math.pi) / width * np.exp(-2 * (np.sin(x / 2) / width) ** 2)
    exact = np.trapezoid(square / (2 * np.cos(centre + x) - 4), x) / (2 * math.pi)
    check(second_order(Partial(narrow, width, centre)), exact, 1e-3)


def test_two_peaks():
    result = second_order(lambda k, q: narrow(1e-3, 2.0, k, q) + narrow(1e-3, -2.0, k, q))
    check(result, 0.5 / (2 * math.cos(2) - 4), 1e-3, 1e-7)


@pytest.mark.parametrize("dim", [pytest.param(2, marks=SLOW), 3])
def test_polar_coupling_on_a_lattice(dim):
    """With x = 2 Σ (1 - cos q), x^-s / (x + 2) is a Laplace transform of Bessel functions."""
    s = (dim - 1) / 2

    def weight(t):
        return (
            quad(lambda u: np.exp(-2 * (t - u)), max(0, t - 20), t)[0]
            if s == 1
            else 2
            * (
                quad(lambda v: np.exp(-2 * (t - v * v)), max(0, t - 20) ** 0.5, t**0.5)[0]
                / math.pi**0.5
            )
        )

    exact = -quad(lambda y: 2 * y * weight(y * y) * ive(0, 2 * y * y) ** dim, 0, 300, limit=400)[0]
    exact -= 1 / 300 / (4 * math.pi) ** (dim / 2) / math.gamma(s)  # the rest of the integral
    result = second_order(lambda k, q: (2 - 2 * jnp.cos(q)).sum() ** (-s / 2), dim, -2.0 * dim - 1)
    check(result, exact, 1e-3, 1e-6)


@SLOW
def test_peaks_under_jit_are_right_or_reported():
    def scaled(g):
        return second_order(lambda k, q: g * singular(0.4, 0.0, k, q))

    check(jax.jit(scaled)(2.0), 4 * singular_by_quadrature(0.4, 0), 2e-3)
    assert not jax.jit(lambda a: second_order(Partial(singular, a, 0.0)))(0.5).converged


@SLOW
def test_the_population_follows_a_narrow_vertex():
    """All phonons have q = 0, as in the atomic limit, whose shift is g² / ω."""
    model = pj.LatticeModel(cosine, flat, Partial(narrow, 1e-3, 0.0))
    result = pj.quasiparticle(0, model, 0, method="population", samples=2**22)
    assert_covers(result.energy, -2.25, 2e-3, 1e-6)


def folded(k):
    return ((k[0] + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2


def test_the_mass_of_a_band_with_a_kink():
    model = pj.LatticeModel(folded, lambda q: 5.0, lambda k, q: 1.5)
    with pytest.warns(pj.ConvergenceWarning, match="not settled"):  # one order cannot show that
        result = pj.quasiparticle(0, model, 0, 2)
    assert abs(result.mass.mean - 1.04163) < 4 * result.mass.error + 2e-5 < 2e-4


GRID = 2 * np.pi * np.arange(16) / 16


def test_a_tabulated_band_is_refused_and_the_remedy_works():
    def tabulated(k):
        return jnp.interp(k[0], GRID, -2 * np.cos(GRID), period=2 * np.pi)

    with pytest.raises(pj.InputError, match=r"pj\.interpolate"):
        pj.quasiparticle(0, pj.LatticeModel(tabulated, flat, lambda k, q: 0.5), 0, 2)
    tables = -2 * np.cos(GRID), np.ones(4), np.full((4, 4), 0.25)
    result = pj.quasiparticle(0, pj.LatticeModel(*map(pj.interpolate, tables)), 0, 4, 2**14)
    assert_covers(result.mass, pj.quasiparticle(0, pj.Holstein(1, 1, 0.25), 0).mass.mean, 1e-4)


def test_interpolation_is_exact_for_few_harmonics(x64):
    def function(k, q):
        return np.stack([np.exp(1j * q) * np.sin(k + q), np.cos(2 * k) + 0 * q], -1)

    k, q = np.meshgrid(GRID[::4] - np.pi, 2 * np.pi * np.arange(5) / 5 + 0.1, indexing="ij")
    smooth = pj.interpolate(function(k, q), 2, start=[-np.pi, 0.1])
    np.testing.assert_allclose(smooth(0.3, -1.1), function(0.3, -1.1), atol=1e-12)
    with pytest.warns(pj.ModelWarning, match="last point"):
        pj.interpolate(np.cos(np.linspace(0, 2 * np.pi, 9)))


@pytest.mark.parametrize(
    "vertex",
    [lambda k, q: q[2], lambda k, q: jnp.cos(k + q)[-3], lambda k, q: q[jnp.array([0, 2])].sum()],
)
def test_a_component_that_the_model_lacks_is_refused(vertex):
    with pytest.raises(pj.InputError, match="dim = 2"):
        second_order(vertex, 2)


@pytest.mark.parametrize(
    "band, phonon, word", [(cosine, jnp.sin, "phonon"), (lambda k: k[0] ** 2, flat, "periodic")]
)
def test_likely_mistakes_are_named_but_run(band, phonon, word):
    with pytest.warns(pj.ModelWarning, match=word):
        result = pj.sigma_omega(0, pj.LatticeModel(band, phonon, lambda k, q: 1.0), 0, 1j, 2, 2**13)
    assert np.isfinite(result.mean) and word in result.warnings[-1]


def test_a_users_matrix_products_have_full_precision():
    model = pj.LatticeModel(lambda k: jnp.cos(k) @ jnp.ones(2), flat, lambda k, q: 1.0, 2)
    assert "HIGHEST" in str(jax.make_jaxpr(model.prepared(np.float32).electron)(jnp.zeros(2)))


def own_holstein(t, omega, g, e0):
    band = Partial(lambda t, e0, k: e0 + t * cosine(k), t, e0)
    return pj.LatticeModel(
        band, Partial(jnp.full_like, fill_value=omega), Partial(lambda g, k, q: g, g)
    )


@pytest.mark.parametrize("unit", [1e8, 1e12, 1.6e-19])
def test_the_unit_changes_nothing(unit):
    result = pj.quasiparticle(0, pj.Holstein(unit, unit, 0.5 * unit), 0.0, order=6)
    assert result.converged
    assert (result.weight.mean, result.mass.mean) == pytest.approx((0.93341, 1.07117), abs=2e-5)


@pytest.mark.parametrize("make", [pj.Holstein, pytest.param(own_holstein, marks=SLOW)])
def test_a_distant_zero_changes_nothing(make):
    result = pj.quasiparticle(0, make(0.1, 0.002, 0.002, -13.6), 0.0, order=6)
    assert result.converged
    assert_covers(result.energy, -13.6 - 0.2001417, 1e-5, 5e-8)
    assert_covers(result.weight, 0.96476, 1e-3, 5e-6)


def in_units(name, unit, zero):
    """A result for a model in other units, taken back: its mean and its error."""
    model = pj.Holstein(unit, unit, 2 * unit, zero * unit)
    if name == "frequency":
        result = pj.sigma_omega(0, model, 0, (zero - 3) * unit, samples=2**14)
        return result.mean / unit, result.error / unit
    if name == "series":
        model = pj.Holstein(unit, unit, 0.5 * unit, zero * unit)
    if name in ("series", "population"):
        order, samples = (6, 2**14) if name == "series" else (None, 2**19)
        energy = pj.quasiparticle(0, model, 0, order, samples, method=name).energy
        return energy.mean / unit - zero, energy.error / unit
    result = pj.sigma_tau(0, model, 0, 1 / unit, 6, name, 2**17)
    return result.mean / unit**2 * math.exp(zero), result.error / unit**2 * math.exp(zero)


@pytest.mark.parametrize(
    "name",
    [
        "frequency",
        "integrated",
        "series",
        *(pytest.param(n, marks=SLOW) for n in ("population", "grouped", "separate")),
    ],
)
@settings(max_examples=4)
@given(st.floats(-25, 25), st.floats(-500, 500))
def test_units_and_zero_leave_every_method_alone(name, log_unit, zero):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (mean, error), (expected, spread) = in_units(name, 10**log_unit, zero), in_units(name, 1, 0)
    assert abs(mean - expected) < 4 * math.hypot(error, spread) < 0.1 * abs(expected)
