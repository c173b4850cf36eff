"""The continuation, on spectra that are not of the prior's form."""

import json

import numpy as np
import pytest

import polaron_jax as pj
from kernels import path_prior
from polaron_jax.methods.path.action import best_gaussian
from polaron_jax.methods.path.boltzmann import boltzmann_mobility
from polaron_jax.methods.path.medium import medium_of
from polaron_jax.methods.path.prior import SPREAD, prior_of
from polaron_jax.results.continuation import conductivity_of, continued


def synthetic(random):
    """A Drude peak, side bands and the exact tail. Only the peak's width is near the prior's."""
    alpha, temperature = random.uniform(0.3, 6), np.exp(random.uniform(np.log(0.2), np.log(3)))
    medium = medium_of(pj.Frohlich(alpha), np.eye(3)[0])
    gaussian = best_gaussian(medium, 1 / temperature)
    prior = prior_of(medium, gaussian, boltzmann_mobility(medium, 1 / temperature))
    w = prior.frequency
    curve = conductivity_of(w, prior.rate[None], w)[0]
    width = w[np.argmax(curve < curve[0] / 2)] or w[0]
    # The peak narrows or broadens at a fixed weight, and two side bands grow or shrink.
    factor = np.exp(random.normal() * 0.12 * alpha)
    peak = 1 / (1 + (w / (3 * width + temperature / 3)) ** 4)
    curve = curve * (1 - peak) + factor * np.interp(factor * w, w, curve * peak)
    for centre in random.uniform(1, 2 + alpha, 2):
        curve *= np.exp(
            random.normal()
            * 0.08
            * alpha
            * np.exp(-(((w - centre) / (0.3 + temperature / 2)) ** 2))
        )
    weights = curve * w / (curve @ w)
    matsubara = gaussian.matsubara[:12]
    correlator = w**2 / (w**2 + matsubara[:, None] ** 2) @ weights
    error = 2e-4 * np.sqrt(correlator * correlator[0])
    noisy = correlator + error * random.normal(size=12)
    fields, _ = continued(prior, matsubara, noisy, np.diag(error**2), error / 2, np.zeros(1))
    return curve[0] / (2 / np.pi * np.log(w[1] / w[0]) * curve @ w), fields


@pytest.mark.parametrize("count", [6, pytest.param(100, marks=pytest.mark.slow)])
def test_the_range_holds_the_true_mobility(count):
    found = [synthetic(np.random.default_rng(seed)) for seed in range(count)]
    inside = [fields["low"] < truth < fields["high"] for truth, fields in found]
    ranges = [fields["high"] / fields["low"] for _, fields in found]
    print(np.mean(inside), np.median(ranges))
    assert sum(inside) >= int(0.9 * count) and min(ranges) < 4


@pytest.mark.slow
def test_the_prior_holds_half_the_lattices_and_suits_the_others():
    cases = json.loads(path_prior.DATA.read_text())
    assert path_prior.fitted_spread(cases[:16]) == pytest.approx(SPREAD, abs=0.005)
    distances = np.array([path_prior.blind(case, SPREAD)["distance"] for case in cases[16:]])
    assert np.sum(np.abs(distances) < 1.96) >= 14 and np.median(np.abs(distances)) > 0.3


def test_a_memory_function_with_a_closed_form():
    """γ = 1 / (1 + ω²) is the real part of 1 / (1 - iω)."""
    grid, w = np.exp(np.arange(-9, 14, 0.04)), np.linspace(0, 5, 11)
    found = conductivity_of(grid, 1 / (1 + grid[None] ** 2), w)[0]
    np.testing.assert_allclose(found, (1 / (1 / (1 - 1j * w) - 1j * w)).real, rtol=5e-3)
