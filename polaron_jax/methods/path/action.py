"""The action of a path's slow Fourier modes, with the fast ones averaged as a Gaussian.

    S = Σ_m ω_m² a_m² / 2 - ∫ dτ ∫ du D(u) W(r(τ + u) - r(τ)),   0 < u < β / 2

D is the phonon's propagator and W the Coulomb potential. The Gaussian is the best one in Feynman's
sense, in which mode m has the stiffness ω_m² + Γ_m. The two integrals become sums over equal
slices, and a quadratic term makes up for what those miss in Γ, so first order is exact.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Shaped

from polaron_jax.arrays import Numbers
from polaron_jax.methods.path.medium import Medium

_GAUSSIANS = 12  # that make up an anisotropic 1 / r
_FINE_GAUSSIANS, _FINE_LAGS, _FINE_MODES = 32, 800, 512  # for the best Gaussian
_ITERATIONS = 200
_NEGLIGIBLE = 1e-7  # of the propagator, at the lags that are left out


class Action(NamedTuple):
    """Arrays over the lags start with that axis; those over the modes are (axes, modes)."""

    weights: Float[Numbers, "lags terms"]
    exponents: Float[Numbers, "lags terms 3"]  # for one term, 1 / width² of erf(r / width) / r
    lags: Any  # how many matter
    free: Float[Numbers, "modes"]  # ω_m²
    spring: Numbers  # Γ
    missed: Any  # the part of Γ that the slices leave out
    amplitude: Any  # √(2 / β)


class BestGaussian(NamedTuple):
    beta: float
    spring: Shaped[np.ndarray, "3 modes"]  # Γ

    @property
    def matsubara(self) -> np.ndarray:
        return 2 * np.pi / self.beta * np.arange(1, self.spring.shape[1] + 1)

    @property
    def correlator(self) -> np.ndarray:
        return self.spring / (self.matsubara**2 + self.spring)

    def variance(self, lags: np.ndarray, slow: int = 0) -> np.ndarray:
        """Of r(τ + u) - r(τ) on each axis (lags, 3), without the `slow` first modes."""
        lost = np.where(np.arange(self.spring.shape[1]) < slow, 1, self.correlator)
        modes = 4 / self.beta * _chords(self.matsubara, lags) @ (lost / self.matsubara**2).T
        return (lags * (1 - lags / self.beta))[:, None] - modes


def _chords(matsubara: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return 2 * np.sin(np.outer(lags, matsubara) / 2) ** 2


def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """On (0, 1), and denser near zero, as the squares of Gauss's nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2


def _propagators(medium: Medium, beta: float, lags: np.ndarray) -> np.ndarray:
    """D times the factor of 1 / r, as (lags, channels)."""
    ways = np.exp(-np.outer(lags, medium.omega)) + np.exp(-np.outer(beta - lags, medium.omega))
    return ways / -np.expm1(-beta * medium.omega) * medium.strength / (4 * np.pi)


def _smeared(
    medium: Medium, beta: float, lags: np.ndarray, variance: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """D W, averaged over a Gaussian, as Σ weights exp(-Σ_i exponents_i r_i²)."""
    shapes, which = np.unique(medium.shape, axis=0, return_inverse=True)
    lines = _propagators(medium, beta, lags) @ (which.ravel()[:, None] == np.arange(len(shapes)))
    t, shares = _gauss_rule(count)
    widths = variance[:, None] / shapes  # (lags, shapes, 3)
    typical = 2 * np.cbrt(widths.prod(-1))[..., None]
    squares = t**2 / (1 - t**2) / typical
    spread = 1 + 2 * squares[..., None] * widths[:, :, None]
    weights = (
        lines[..., None] * 2 * shares / np.sqrt(np.pi * typical * (1 - t**2) ** 3 * spread.prod(-1))
    )
    exponents = squares[..., None] / shapes[:, None] / spread
    return weights.reshape(len(lags), -1), exponents.reshape(len(lags), -1, 3)


def _springs(
    medium: Medium, gaussian: BestGaussian, lags: np.ndarray, shares: np.ndarray | float
) -> np.ndarray:
    """Γ, with the integral over u taken at `lags`."""
    weights, exponents = _smeared(
        medium, gaussian.beta, lags, gaussian.variance(lags), _FINE_GAUSSIANS
    )
    pull = (weights[..., None] * exponents).sum(1).T
    return 4 * (pull * shares) @ _chords(gaussian.matsubara, lags)


def first_order(medium: Medium, beta: float) -> BestGaussian:
    return _improved(medium, BestGaussian(beta, np.zeros((3, _FINE_MODES))))


def _improved(medium: Medium, gaussian: BestGaussian) -> BestGaussian:
    lags, shares = (gaussian.beta / 2 * x for x in _fine_rule())
    return gaussian._replace(spring=_springs(medium, gaussian, lags, shares))


@cache
def _fine_rule() -> tuple[np.ndarray, np.ndarray]:
    return _gauss_rule(_FINE_LAGS)


def best_gaussian(medium: Medium, beta: float) -> BestGaussian:
    gaussian = first_order(medium, beta)
    for _ in range(_ITERATIONS):
        before, gaussian = gaussian, _improved(medium, gaussian)
        if np.allclose(gaussian.spring, before.spring, rtol=1e-4):
            break
    return gaussian


def action_of(medium: Medium, gaussian: BestGaussian, modes: int, dtype: DTypeLike) -> Action:
    beta = gaussian.beta
    step = beta / (2 * modes + 1)
    lags = step * np.arange(1, modes + 1)
    fast = gaussian.variance(lags, modes)
    weights, exponents = _smeared(medium, beta, lags, fast, _GAUSSIANS)
    if medium.is_isotropic:
        exponents = 1 / (2 * fast[:, None])
        weights = _propagators(medium, beta, lags).sum(1, keepdims=True) * np.sqrt(
            exponents[..., 0]
        )
    count = max(int(np.sum(lags * medium.omega.min() < -np.log(_NEGLIGIBLE))), 1)
    exact = _improved(medium, gaussian).spring
    missed = exact - _springs(medium, gaussian, lags[:count], step)
    arrays = (
        weights * step**2,
        exponents,
        gaussian.matsubara[:modes] ** 2,
        exact[:, :modes],
        missed[:, :modes],
        (2 / beta) ** 0.5,
    )
    weights, exponents, *others = (np.asarray(x, dtype) for x in arrays)
    return Action(weights, exponents, np.int32(count), *others)
