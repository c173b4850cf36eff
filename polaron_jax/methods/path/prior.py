"""What is known of the memory function γ(ω) before any path is sampled.

It is that of the best Gaussian, solved on the real axis as by Thornber (Phys. Rev. B 3, 1929,
1971), which extends Feynman, Hellwarth, Iddings and Platzman (Phys. Rev. 127, 1004, 1962). With
few collisions that theory misses Boltzmann's rate by a factor near 2ω / 3T, which is put right.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import k1e

from polaron_jax.methods.path.action import BestGaussian
from polaron_jax.methods.path.medium import Medium
from polaron_jax.results.continuation import Prior, conductivity_of

_STEP = 0.04  # of the grids, in ln ω and ln t
_LOWEST, _HIGHEST = 1e-4, 1e6  # times the lowest and the highest energy of the problem
_RESOLVED = 20  # radians, beyond which the grids cannot follow a phase, and it is faded out
_ITERATIONS = 40
_OWN_CORRECTION, _LARGEST_CORRECTION = 0.7, 0.2
# The spread of ln γ is _LEAST + SPREAD α + _BEYOND α². `kernels/path_prior.py` sets SPREAD from
# true conductivities up to α = 2, and tests it on others. The other terms are judgements.
_LEAST, SPREAD, _BEYOND, _WIDEST_SPREAD = 0.01, 0.245, 0.03, 2.2


def _free_recoil(energy: np.ndarray, beta: float) -> np.ndarray:
    """How readily a free electron takes up an energy above zero."""
    return 2 / 3 * (beta / np.pi) ** 0.5 * energy * k1e(beta * energy / 2)


def _rate(medium: Medium, beta: float, grid: np.ndarray, recoil: np.ndarray) -> np.ndarray:
    """γ, where the electron absorbs the frequency less or plus a phonon."""
    w, omega, total = grid[:, None], medium.omega, 0
    for x in (np.abs(w - omega) + 1e-12, w + omega):
        ratio = np.interp(x, grid, recoil / _free_recoil(grid, beta))
        total += ratio * _free_recoil(x, beta) * np.exp(beta * (w - omega - x) / 2)
    thermal = np.expm1(-beta * w) / np.expm1(-beta * omega) / w
    return (thermal * total) @ (medium.alphas * omega**1.5)


def gaussian_rate(medium: Medium, beta: float, grid: np.ndarray) -> np.ndarray:
    """γ gives the mean square displacement in real time, and that gives γ."""
    times = 1 / grid[::-1]
    angles = np.outer(times, grid)
    fade = np.exp(-((angles / _RESOLVED) ** 2))
    sines = np.sin(angles) * fade
    motion = (1 - fade + 2 * np.sin(angles / 2) ** 2 * fade) / np.tanh(beta * grid / 2) + 1j * sines
    free = times**2 / beta + 1j * times

    def absorption(variance: np.ndarray) -> np.ndarray:
        return (times * (variance**-1.5).imag) @ sines

    recoil = _free_recoil(grid, beta)
    rate = _rate(medium, beta, grid, recoil)
    for _ in range(_ITERATIONS):
        weights = 2 / np.pi * _STEP * conductivity_of(grid, rate[None], grid)[0]
        # What the sum rule lacks is a Drude peak that is narrower than the grid.
        variance = motion @ weights + max(1 - weights @ grid, 0) * free
        ratio = np.maximum(absorption(variance) / absorption(free), 1e-3)
        ratio = np.where(grid < grid[-1] / 1e3, ratio, 1)
        rate = np.sqrt(rate * _rate(medium, beta, grid, recoil * ratio))
    return rate


class Theory(NamedTuple):
    """What a prior is made from. Its energies count in the highest phonon."""

    grid: np.ndarray
    rate: np.ndarray  # the self-consistent γ
    first_order: float  # γ(0)
    boltzmann: float
    beta: float
    alpha: float
    binding: float
    lowest: float  # phonon
    own_frequency: float  # of the polaron


def frequency_grid(beta: float, lowest: float) -> np.ndarray:
    first, last = np.log([_LOWEST * min(1 / beta, lowest), _HIGHEST * max(1 / beta, 1)])
    return np.exp(np.arange(first, last, _STEP))


def prior_of(medium: Medium, gaussian: BestGaussian, boltzmann: float) -> Prior:
    beta, lowest, unit = gaussian.beta, medium.omega.min(), medium.energy_unit
    grid = frequency_grid(beta, lowest)
    theory = Theory(
        grid,
        gaussian_rate(medium, beta, grid),
        first_order=_rate(medium, beta, grid, _free_recoil(grid, beta))[0],
        boltzmann=boltzmann,
        beta=beta,
        alpha=medium.alphas.sum(),
        binding=medium.alphas @ medium.omega,
        lowest=lowest,
        own_frequency=gaussian.spring[:, 0].max() ** 0.5,
    )
    return prior_around(theory, unit, medium.mobility_unit)


def prior_around(
    theory: Theory, unit: float, mobility_unit: float, for_alpha: float = SPREAD
) -> Prior:
    grid, rate, first_order, boltzmann, beta, alpha, binding, lowest, own_frequency = theory
    missed = -np.log(boltzmann * first_order)
    # Boltzmann's equation needs a collision rate below the temperature.
    trust = 1 / (1 + beta * rate[0])
    below = 1 / (1 + (grid / np.clip(binding, 1 / boltzmann, lowest / 2)) ** 2)
    rate = rate * np.exp(trust * missed * below)
    # Far above the polaron's own frequency, first order is right at any coupling.
    reach = 1 + 1 / beta + own_frequency
    of_coupling = (
        min(np.polyval([_BEYOND, for_alpha, _LEAST], alpha), _WIDEST_SPREAD)
        / (1 + (grid / reach) ** 2) ** 0.25
    )
    of_boltzmann = _OWN_CORRECTION * (1 - trust) * missed * below
    # At weak coupling, the Gaussian's own correction to Boltzmann's rate may be all wrong.
    correction = min(_OWN_CORRECTION * abs(np.log(boltzmann * rate[0])), _LARGEST_CORRECTION)
    spread = np.sqrt(of_coupling**2 + of_boltzmann**2 + (correction / (1 + grid**2)) ** 2)
    loose = 3 * trust * missed * below * (1 - below)  # where Boltzmann's rate gives way is a guess
    smooth = unit * (lowest / 2 + 1 / beta)
    return Prior(unit * grid, unit * rate, spread, loose, smooth, unit * mobility_unit)
