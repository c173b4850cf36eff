"""Dyson's equation, solved on the host from Σ and its derivatives at a few frequencies.

At each frequency the orders become the coefficients of a continued fraction. Their logarithms
are smooth in u = log(threshold - ω), and are interpolated in it. Everything is done at once for
a batch of *variants* of the data: the mean, the jackknife's samples, and the mean shifted by each
rounding error.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from polaron_jax.evaluate.jets import DERIVATIVES
from polaron_jax.methods.bands import Band
from polaron_jax.methods.series.duals import Dual
from polaron_jax.methods.series.pade import from_fraction, to_fraction
from polaron_jax.methods.series.window import Window
from polaron_jax.results.statistics import leave_one_out, pseudo_values
from polaron_jax.sampling.base import STREAMS
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import NOISIEST


class Poles(NamedTuple):
    """Arrays (variants, orders), up to the highest order that is not swamped by noise."""

    u: np.ndarray  # -inf or +inf where the pole lies beyond an end of the window
    energy: np.ndarray  # the rest are NaN there
    weight: np.ndarray
    mass: np.ndarray
    phonons: np.ndarray
    band: Band  # the bare one that they come from


def split_variants(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the jackknife's pseudo-values, and the rounding error."""
    mean, left_out, shifted = values[0], values[1 : STREAMS + 1], values[STREAMS + 1 :]
    replicas = pseudo_values(mean, left_out)
    return mean, replicas, np.sqrt(((shifted - mean) ** 2).sum(0))


def _variants(estimate: Estimate, orders: int) -> np.ndarray:
    """Shape (derivatives, orders, variants, nodes). The last variant is for `_interpolate`."""
    mean = estimate.mean
    left_out = leave_one_out(mean, estimate.replicas)
    sampled = mean.shape[1] // orders
    shifted = mean + np.tile(np.eye(orders), sampled)[:, None] * estimate.rounding
    data = np.concatenate([mean[None], left_out, shifted, mean[None]])
    data = data.reshape(*data.shape[:2], sampled, orders).transpose(2, 3, 0, 1)
    missing = np.full((len(DERIVATIVES) - sampled, *data.shape[1:]), np.nan)
    return np.concatenate([data, missing])


def _duals(*rows: np.ndarray) -> list[Dual]:
    return [Dual(*parts) for parts in zip(*rows, strict=True)]


def _log_coefficients(variants: np.ndarray) -> np.ndarray:
    """As `_variants`, for the logarithms of the coefficients that stand out from their noise."""

    def logarithms(*rows: np.ndarray) -> np.ndarray:
        logs = [a.log() for a in to_fraction([-term for term in _duals(*rows)])]
        return np.array([(log.value, log.a, log.b, log.ab) for log in logs]).swapaxes(0, 1)

    value, d_p, d_omega, d_pp, d_p_omega, d_phonons = variants
    y, y_p, _, y_pp = logarithms(value, d_p, d_p, d_pp)
    _, _, y_omega, y_p_omega = logarithms(value, d_p, d_omega, d_p_omega)
    y_phonons = logarithms(value, d_phonons, d_p, d_pp)[1]
    _, replicas, rounding = split_variants(y.swapaxes(0, 1))
    noise = np.sqrt(replicas.var(0, ddof=1) / STREAMS + rounding**2)
    usable = int(np.cumprod((noise < NOISIEST).all(1)).sum())
    return np.array([y, y_p, y_omega, y_pp, y_p_omega, y_phonons])[:, :usable]


def _interpolate(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Chebyshev series on a new first axis. The last variant lacks the last term, to bound it."""
    series = np.einsum("kn,...n->k...", np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)), values)
    series[-1, ..., -1] = 0
    return series


def solve(
    estimate: Estimate,
    order: int,
    distances: np.ndarray,
    window: Window,
    threshold: float,
    band: Band,
    bare: Band,
) -> Poles:
    """The lowest pole with the series resummed to each order; `distances` are threshold - ω."""
    with np.errstate(all="ignore"):  # what is not finite is left out below
        logs = _log_coefficients(_variants(estimate, order // 2))
        # Derivatives by ω fall as 1 / distance, which is better interpolated without.
        logs[[2, 4, 5]] *= distances
        series = _interpolate(logs, 2 * (np.log(distances) - window.low) / window.width - 1)
        orders = range(1, logs.shape[1] + 1)
        found = [
            _pole(series[:, :, :count], window, threshold, band, bare.curvature) for count in orders
        ]
    return Poles(*np.reshape(found, (-1, 5, logs.shape[2])).transpose(1, 2, 0), bare)  # type: ignore[call-arg]


def _pole(
    series: np.ndarray, window: Window, threshold: float, band: Band, bare_curvature: float
) -> list[np.ndarray]:
    def lies_above_pole(x: np.ndarray) -> np.ndarray:
        """ω - ε - Σ(ω) rises with ω, up to where a denominator of the fraction vanishes."""
        tail, diverged = 0 * x, np.zeros(len(x), bool)
        for a in np.exp(chebyshev.chebval(x, series[:, 0], tensor=False))[::-1]:
            diverged |= tail >= 1
            tail = a / (1 - tail)
        return diverged | (threshold - np.exp(window.at(x)) - band.energy + tail > 0)

    ends = np.ones(series.shape[-1])
    x = 0 * ends
    for halving in range(1, 54):
        x += np.where(lies_above_pole(x), 1, -1) * 0.5**halving
    u = np.where(
        lies_above_pole(-ends), np.where(lies_above_pole(ends), np.inf, window.at(x)), -np.inf
    )

    distance = np.exp(window.at(x))
    y, y_p, y_omega, y_pp, y_p_omega, y_phonons = chebyshev.chebval(x, series, tensor=False)
    rise = chebyshev.chebval(x, chebyshev.chebder(series[:, 2]), tensor=False) * 2 / window.width
    y_omega_omega = (y_omega - rise) / distance**2
    y_omega, y_p_omega = y_omega / distance, y_p_omega / distance

    def sigma(*derivatives: np.ndarray) -> Dual:
        return -from_fraction([log.exp() for log in _duals(y, *derivatives)])

    first = sigma(y_p, y_omega)
    weight = 1 / (1 - first.b)
    velocity = weight * (band.slope + first.a)
    along = y_p + velocity * y_omega
    bend = y_pp + 2 * velocity * y_p_omega + velocity**2 * y_omega_omega
    curvature = weight * (band.curvature + sigma(along, along, bend).ab)
    phonons = weight * sigma(y_phonons / distance).a  # by the Hellmann-Feynman theorem
    results = threshold - distance, weight, bare_curvature / curvature, phonons
    return [u, *(np.where(np.isfinite(u), result, np.nan) for result in results)]
