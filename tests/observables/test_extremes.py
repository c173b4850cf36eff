"""Physical properties, extreme input and bad input."""

import math

import jax
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import PAPER, check, exact
from scipy.linalg import expm

import polaron_jax as pj
from polaron_jax.runtime.tally import Tally


def atomic_limit(order, tau, omega):
    """Σ⁽ⁿ⁾(τ) at t = 0 and g = 1, from a chain of phonon numbers with hopping √n."""
    sizes = order // 2
    energy = np.diag(-omega * np.arange(sizes))  # the first phonon's energy is taken out
    hop = np.diag(np.sqrt(np.arange(2, sizes + 1)), 1)
    scale = max(1, tau)  # keeps the blocks of the exponential comparable
    matrix = np.kron(np.eye(order - 1), energy * tau) + np.kron(
        np.eye(order - 1, k=1), (hop + hop.T) * order
    )
    value = expm(matrix)[0, -sizes] * (tau / order / scale) ** (order - 2) * scale ** (order - 2)
    return value * math.exp(-omega * tau)


@settings(max_examples=6)
@given(st.floats(-6, 1), st.floats(-50, 50), st.sampled_from([-1, 1]))
def test_sigma_scales_with_g_is_even_in_p_and_follows_a_shift(log_g, shift, side):
    g = 10**log_g
    result = pj.sigma_tau(
        0, pj.BLFSSH(0.25, 0.8, g, shift - 0.3), side * 1.0, 5.0, 6, samples=2**17
    )
    check(result, exact(PAPER, 6, tau=5, p=[1.0]) * g**6 * math.exp(-5 * shift), 2e-3)


@pytest.mark.parametrize("omega", [0.0, 1.0])
@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "order", [6, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 12, 20))]
)
def test_atomic_limit_with_equal_energies(order, double, omega):
    """Only the contour is random here. Its replicas are skewed, so four runs are pooled."""
    tau, model = [0.01, 1.0, 100.0], pj.Holstein(0, omega, 1)
    with jax.enable_x64(double):
        runs = [pj.sigma_tau(seed, model, 0, tau, order, samples=2**16) for seed in range(4)]
    check(pj.merge(*runs).results[0], [atomic_limit(order, t, omega) for t in tau], 1e-2)


def test_very_long_time():
    result = pj.sigma_tau(0, pj.Holstein(0, 1, 1, e0=-1), 0, 1000.0, 6, samples=2**16)
    # Two intermediate visits to the two-phonon state, or one that reaches three.
    check(result, 4 * (1000**2 / 2 - 2 * 1000 + 3) + 6 * (1000 / 2 - 5 / 4), 1e-2)


@pytest.mark.parametrize("method", ["grouped", "separate"])
def test_chains_find_all_the_weight_at_a_very_long_time(method):
    reference = pj.sigma_tau(0, PAPER, np.pi, 1000.0)
    check(pj.sigma_tau(0, PAPER, np.pi, 1000.0, 6, method), reference.mean, 1e-2, reference.error)


@pytest.mark.slow
def test_a_narrow_peak_is_found_or_declared():
    model, exact_value = pj.Holstein(1, 1, 1, e0=5, dim=3), scipy.special.ive(0, 2000) ** 3
    check(pj.sigma_tau(0, model, np.zeros(3), 1000.0, 2), exact_value, 3e-2)
    with pytest.warns(pj.ConvergenceWarning, match="may miss narrow peaks"):
        assert not pj.sigma_tau(0, model, np.zeros(3), 1000.0, 2, "grouped").converged


def test_zero_coupling_is_exactly_zero_and_stops_rel_error():
    free = pj.Holstein(1, 1, 0)
    result = pj.sigma_tau(0, free, 0, 1.0, samples=2**13)
    assert (result.mean, result.error, result.converged) == (0, 0, True)
    with pytest.warns(pj.ConvergenceWarning, match="zero"):
        pj.sigma_tau(0, free, 0, 1.0, rel_error=1e-3)


def test_out_of_range_says_how_to_shift_and_the_shift_works():
    with pytest.raises(pj.InputError, match=r"floating-point range.*adding c = ") as refusal:
        pj.sigma_tau(0, pj.Holstein(1, 1, 1), 0, 1000.0)
    shift = float(str(refusal.value).split("c = ")[1].split()[0])
    result = pj.sigma_tau(0, pj.Holstein(1, 1, 1, e0=shift), 0, 1000.0, samples=2**18)
    assert 0.1 < result.mean < 10 and result.error < 0.05 * result.mean


def test_rel_error_is_reached_or_declared_unreachable():
    result = pj.sigma_tau(0, PAPER, np.pi, 5.0, rel_error=3e-4)
    check(result, exact(PAPER, 6, tau=5), 3.01e-4)
    with pytest.warns(pj.ConvergenceWarning, match="64-bit"):
        assert not pj.sigma_tau(0, PAPER, np.pi, 5.0, rel_error=1e-9).converged


def test_totals_count_exactly_past_1e11_updates():
    tally = Tally(128, (), None, (), {"value": np.full(1, 1e14)})
    for _ in range(1000):
        tally.add({"value": np.ones(1, np.float32)})
    assert tally.sums["value"][0] == 1e14 + 1000
    assert len(tally.snapshots) == 10  # memory grows only with the logarithm


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"order": 5}, "order must be even"),
        ({"order": 0}, "order must be even"),
        ({"order": 6.0}, "order must be an integer"),
        ({"order": 100}, "order 100 is past the limit"),
        ({"tau": 0.0}, "tau must be positive"),
        ({"tau": [1, np.nan]}, "tau must be finite"),
        ({"tau": np.ones(5000)}, "limit is 4096"),
        ({"p": [0, 0]}, "p must be one momentum"),
        ({"method": "best"}, "method must be one of"),
        ({"samples": 0}, "samples"),
        ({"samples": 10, "seconds": 1}, "one budget"),
        ({"chains": 2**40}, "chains"),
        ({"chains": 2**21, "order": 26}, "GiB"),
        ({"key": "seed"}, "key"),
        ({"model": None}, "model"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.sigma_tau(**{"key": 0, "model": PAPER, "p": 0.0, "tau": 1.0, **change})


def test_bad_models_and_frequencies():
    with pytest.raises(pj.InputError, match="g must be finite"):
        pj.Holstein(1, 1, np.nan)
    with pytest.raises(pj.InputError, match="alpha"):
        pj.Frohlich(-1)
    with pytest.raises(pj.InputError, match=r"threshold -1\. .*imaginary part"):
        pj.sigma_omega(0, pj.Holstein(1, 1, 1), 0, [-3, -0.5])
