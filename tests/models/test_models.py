import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from reference import PAPER, assert_agrees, check, exact

import polaron_jax as pj

SLOW = pytest.mark.slow
METHODS = ["integrated", pytest.param("grouped", marks=SLOW), pytest.param("separate", marks=SLOW)]


def band(k):
    return -0.3 - 0.5 * jnp.cos(k[0])


def acoustic(q):
    return 0.8 * jnp.abs(jnp.sin(q[0] / 2))


def gauged_vertex(a, b, k, q):
    """The paper's vertex, with the phase of every electron and phonon state changed."""
    phase = a * (jnp.cos(k + q) - jnp.cos(k)) + b * jnp.sin(q)
    return (jnp.sin(k + q) - jnp.sin(k)) * jnp.exp(1j * phase)


@pytest.mark.parametrize("method", METHODS)
def test_sigma_does_not_change_with_the_gauge(method):
    for seed, (a, b) in enumerate(np.random.default_rng(0).uniform(-3, 3, (3, 2))):
        model = pj.LatticeModel(band, acoustic, Partial(gauged_vertex, a, b))
        check(pj.sigma_tau(seed, model, np.pi, 5.0, 4, method, 2**19), exact(PAPER, 4, tau=5), 1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_branches_are_summed(method):
    omega, g, tau = np.array([0.5, 1.5]), np.array([0.6, 1.1]), 2.0
    model = pj.LatticeModel(lambda k: 0.0, lambda q: omega, lambda k, q: g, branches=2)
    # With no hopping, both diagrams have a closed form once one time is integrated.
    x, w = np.polynomial.legendre.leggauss(40)
    a, u = tau * (x[:, None] + 1) / 2, (x[None] + 1) / 2
    b, measure = a + (tau - a) * u, w[:, None] * w * tau * (tau - a) / 4

    def line(time):
        return (g**2 * np.exp(-omega * np.asarray(time)[..., None])).sum(-1)

    value = (measure * (line(tau) * line(b - a) + line(b) * line(tau - a))).sum()
    check(pj.sigma_tau(0, model, 0, tau, 4, method, 2**19), value, 1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_frohlich_in_time(method):
    tau = np.array([0.05, 2.0])
    result = pj.sigma_tau(0, pj.Frohlich(0.7), np.zeros(3), tau, 2, method, 2**19)
    check(result, 0.7 * np.exp(-tau) / np.sqrt(np.pi * tau), 1e-2)


@SLOW
def test_frohlich_in_frequency_gives_the_series():
    omega = np.array([-1.0, 0.0, 0.5 + 1j])
    runs = [pj.sigma_omega(seed, pj.Frohlich(1), np.zeros(3), omega, 4) for seed in range(4)]
    (result,) = pj.merge(*runs).results
    assert_agrees(result.by_order[:, 0], result.by_order_error[:, 0], -1 / np.sqrt(1 - omega), 1e-4)
    # E⁽⁴⁾ = Σ⁽⁴⁾ + Σ⁽²⁾ dΣ⁽²⁾/dω, and the second term is 1/2.
    assert_agrees(result.mean[1], result.error[1], -0.0159196220 - 0.5, 1e-3)


def test_crossing_and_non_crossing_diagrams_add_up():
    parts = [
        pj.sigma_omega(crossing, PAPER, np.pi, -0.3, 6, diagrams=chosen)
        for crossing in (0, 1)
        for chosen in [[d for d in pj.iter_diagrams(6) if d.crossing == crossing]]
    ]
    error = math.hypot(*(part.error for part in parts))
    assert_agrees(
        sum(part.mean for part in parts), error, exact(PAPER, 6, frequency=-0.3 + 0j), 1e-3
    )
    assert all(abs(part.mean) > 100 * error for part in parts)


@SLOW
@pytest.mark.parametrize("method", ["integrated", "grouped", "separate"])
def test_subsets_in_time(method):
    parts = [
        pj.sigma_tau(seed, PAPER, np.pi, 5.0, 6, method, diagrams=chosen)
        for seed, chosen in enumerate([pj.pairings(6)[0], pj.pairings(6)[1:]])
    ]
    error = math.hypot(*(part.error for part in parts))
    assert_agrees(sum(part.mean for part in parts), error, exact(PAPER, 6, tau=5), 1e-2)


@SLOW
def test_scba_subset_on_a_band_is_the_band_scba(x64):
    scba = pj.iter_diagrams(4, "scba")
    result = pj.sigma_omega(0, pj.Holstein(1, 1, 1), 0, -1 + 1j, 4, diagrams=scba)
    circle = 0.01 * np.exp(2j * np.pi * np.arange(8) / 8)  # in g², for its second coefficient
    values = [
        pj.band_scba(lambda z, x=x: x * pj.chain_propagator(1)(z), -1 + 1j, 1, 1) for x in circle
    ]
    rounding = 1e-13  # of the reference, which divides by g⁴
    check(result, np.mean(np.array(values) / circle**2), 1e-3, rounding)


@pytest.mark.parametrize(
    "functions, cause",
    [
        ((lambda k: jnp.ones(2), acoustic, lambda k, q: 1.0), r"electron\(k\) returned shape"),
        ((band, lambda q: jnp.sqrt(q[0]), lambda k, q: 1.0), r"phonon\(q\) returned nan"),
        ((band, acoustic, lambda k, q: jnp.ones(3)), r"vertex\(k, q\) returned shape"),
        ((band, acoustic, lambda k: 1.0), r"vertex\(k, q\) failed"),
        ((lambda k: np.cos(k), acoustic, lambda k, q: 1.0), r"electron\(k\) failed"),
        ((band, lambda q: 1j, lambda k, q: 1.0), r"phonon\(q\) returned a complex"),
    ],
)
def test_a_bad_function_is_named(functions, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.sigma_tau(0, pj.LatticeModel(*functions), 0, 1.0)
