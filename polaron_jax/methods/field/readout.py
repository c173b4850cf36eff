"""From one lattice's sums to the polaron on it.

The ratio of the guide's overlaps after and before a step is exp(-Δτ E). It is read off in three
stretches of time, the *lags*, each twice as late as the one before. The last is the result, and
the others show how much of the guide it still remembers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from polaron_jax.methods.field.guide import typical_phonon
from polaron_jax.methods.field.sampler import BINS, STRETCH
from polaron_jax.methods.field.setting import PHONON_SHIFT, TWIST, Setting
from polaron_jax.methods.field.walk import AFTER, BARE, BEFORE, SIZE
from polaron_jax.methods.lags import at_last_lag
from polaron_jax.methods.problem import Parts, Problem
from polaron_jax.results.statistics import leave_one_out, pseudo_values
from polaron_jax.sampling.estimates import Estimate

_LAGS = np.array([[0, 1, 0, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1]])


class Reading(NamedTuple):
    """The jackknife's pseudo-values (streams, lags)."""

    energy: np.ndarray
    weight: np.ndarray
    curvature: np.ndarray
    phonons: np.ndarray


def sign_of(estimate: Estimate) -> float:
    """In the last lag."""
    before, size = estimate.mean[0, :, BEFORE], estimate.mean[0, :, SIZE]
    return float(np.average(before / size, weights=_LAGS[-1]))


def _samples(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the jackknife's samples; and each bin's share (bins, lags) in a lag."""
    mean = estimate.mean
    shares = _LAGS * (mean[0, :, BEFORE] / mean[0, :, SIZE]) ** 2  # noise grows as the sign falls
    samples = np.concatenate([mean[None], leave_one_out(mean, estimate.replicas)])
    return samples, (shares / shares.sum(1, keepdims=True)).T


def _log_growth(sums: np.ndarray) -> np.ndarray:
    before, after = (sums[..., row] + 1j * sums[..., row + 1] for row in (BEFORE, AFTER))
    return np.log(np.abs(after / before))


def energies_of_variants(estimate: Estimate, step: float) -> np.ndarray:
    """Each variant's rise above the plain tables, as (samples, variants, lags)."""
    samples, shares = _samples(estimate)
    growth = _log_growth(samples[:, 1:]) @ shares
    return (growth[:, :1] - growth[:, 1:]) / step


def _lost_cloud(setting: Setting) -> float:
    """The share of its phonons that a displaced oscillator's state, unlike its energy, loses."""
    return (typical_phonon(setting.cell) * setting.grid.step) ** 2 / 6


def read(estimate: Estimate, setting: Setting, stretches: int) -> Reading:
    (samples, shares), grid = _samples(estimate), setting.grid
    plain = samples[:, 0]
    growth = _log_growth(plain) @ shares
    # Z = |⟨bare|Ψ⟩|² / ⟨Ψ|Ψ⟩, once the growth over the steps is divided out of both.
    steps = np.arange(BINS * stretches * STRETCH).reshape(BINS, -1)
    grown = np.exp(growth[:, -1, None, None] * steps).sum(-1) * np.exp(2 * growth[:, -1:])
    weight = (plain[..., BARE:] ** 2).sum(-1) / (plain[..., BEFORE] * grown)
    harder, softer, *twisted = energies_of_variants(estimate, grid.step).swapaxes(0, 1)
    values = (
        grid.energy - growth / grid.step,
        weight @ shares * np.abs(weight[0] @ shares) ** _lost_cloud(setting),
        -np.add(*twisted) / setting.twist**2,
        (harder - softer) / (2 * setting.shift),
    )
    return Reading(*(pseudo_values(each[0], each[1:]) for each in values))


def on_lattice(reading: Reading, setting: Setting, walkers: float, problem: Problem) -> Parts:
    """With the curvature in the place of the mass, and with every bias but the size's."""
    cell, orders = setting.cell, problem.request.order // 2
    rounding = problem.rounding + float(np.finfo(problem.request.dtype).eps) * setting.grid.rounding
    binding = abs(problem.band.energy - reading.energy[:, -1].mean())
    bias = setting.step_bias + 2 * binding * setting.whole.accuracy**0.5
    _, weight, curvature, phonons = (abs(each[:, -1].mean()) for each in reading)
    # The other parts change with the energy on the scale of a phonon.
    relative = (bias + binding * (cell.accuracy - setting.whole.accuracy)) / typical_phonon(cell)
    # Walkers without phonons are rare at strong coupling, and an error bar must know of them.
    unseen = (weight / walkers) ** 0.5 * (weight < 0.01) + 1 / walkers
    return Parts(
        at_last_lag(reading.energy, bias, rounding, orders),
        at_last_lag(
            reading.weight,
            weight * relative + _lost_cloud(setting) * xlogy(-weight, weight),
            unseen,
            orders,
        ),
        at_last_lag(
            reading.curvature,
            curvature * (relative + TWIST**2 / 3),
            2 * rounding / setting.twist**2,
            orders,
        ),
        at_last_lag(
            reading.phonons, relative + phonons * PHONON_SHIFT**2, rounding / setting.shift, orders
        ),
    )


def orbital_of(setting: Setting) -> np.ndarray:
    """The guide's part without phonons."""
    waves, shifts, _ = setting.guide
    counts = (shifts**2).sum((0, 1))
    vector = waves.sum(0) @ np.exp((counts.min() - counts) / 2)
    return vector / np.linalg.norm(vector)
