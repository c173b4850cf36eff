"""The map of momenta that suits one peak of |V|², from how that falls with the distance.

A peak has a top of some width, or it is a singularity: a power law that goes on for as far as the
floating-point numbers can follow it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax.arrays import Numbers
from polaron_jax.models.spaces import FocusedZone, excess_of_period

SMALLEST_RADIUS = 1e-9  # |V|² there must fit into float32
_DIRECTIONS = 64  # and as many opposite ones, over which |V|² is averaged
_ULPS = 1000  # between a singularity that is not at zero and the nearest point
_TOP_SPACINGS = 50  # floating-point numbers across a top, for it to be resolved
_LEAST_MARGIN = 0.02  # between a singularity's exponent and that at which it diverges
_LARGEST_ERROR = 3e-3  # of a line, from continuing a power law
_CUT_OFF = 1e-3  # a radius that keeps a divergent result finite
_FLAT = 0.01  # a steepness that leaves a map as it is


class Peak(NamedTuple):
    """Numbers for one peak, or arrays for several. `FocusedZone` explains the first four."""

    centre: Numbers
    steepness: ArrayLike
    power: ArrayLike
    nearest: ArrayLike
    core: ArrayLike  # the radius within which it is taken care of

    @property
    def zone(self) -> FocusedZone:
        return FocusedZone(None, *cast(tuple[Array, ...], self[:4]))


class Measured(NamedTuple):
    peak: Peak
    mean: float  # of |V|² over the zone
    error: float  # relative, that the map leaves in a line; infinite if the integral diverges


class _Profile(NamedTuple):
    """|V|² on the surfaces of cubes around a peak, each half as wide as the last."""

    centre: np.ndarray
    radii: np.ndarray
    heights: np.ndarray

    @property
    def shells(self) -> np.ndarray:
        """What each adds to the zone's mean, per unit of log(radius)."""
        dim = len(self.centre)
        return dim * self.heights * (self.radii / math.pi) ** dim

    @property
    def mean(self) -> float:
        return math.log(2) * self.shells[np.isfinite(self.shells)].sum()


def measured(
    square: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, dtype: np.dtype
) -> Measured:
    """`square` gives |V|² at rows of momenta."""
    radii = math.pi * 0.5 ** np.arange(int(math.log2(math.pi / SMALLEST_RADIUS)) + 1)
    directions = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, len(centre)))
    directions = np.vstack([directions, -directions])
    directions /= np.abs(directions).max(1, keepdims=True)
    points = centre + (radii[:, None, None] * directions).reshape(-1, len(centre))
    profile = _Profile(centre, radii, square(points).reshape(len(radii), -1).mean(1))
    return _with_top(profile, dtype) or _singular(profile, dtype)


def _with_top(profile: _Profile, dtype: np.dtype) -> Measured | None:
    centre, radii, heights = profile
    top, spacing = heights[-1], max(SMALLEST_RADIUS, np.finfo(dtype).eps * np.abs(centre).max())
    width = radii[np.argmax(heights >= top / 2)]
    is_level = np.allclose(heights[radii < width / 16], top, rtol=0.1, atol=0)
    if not (0 < top < np.inf and is_level and width > _TOP_SPACINGS * spacing):
        return None
    # A function that uses π itself has its rounded period, and so lacks a strip of a peak there.
    edges = (math.pi - np.abs(centre) < width).sum()
    strip = edges * abs(excess_of_period(dtype)) / (2 * width)
    share = min(top * (width / math.pi) ** len(centre) / profile.mean, 1)
    peak = Peak(centre, math.asinh(2 * math.pi / width), 1, SMALLEST_RADIUS, 8 * width)
    return Measured(peak, profile.mean, (spacing / width) ** 2 + strip * share)


def _singular(profile: _Profile, dtype: np.dtype) -> Measured:
    """Momenta keep outside some radius, within which the power law is continued."""
    (centre, radii, heights), dim = profile, len(profile.centre)
    exponent = np.r_[np.nan, np.log2(heights[1:] / heights[:-1])]  # |V|² falls as this power
    drift, margin = np.abs(exponent - np.roll(exponent, 1)), dim - exponent
    # Towards the peak the share inside falls, until the function's own rounding raises the doubt.
    inside = profile.shells / margin / profile.mean
    doubt = (drift + np.roll(drift, 1) + 1e-6) / margin
    is_resolved = (radii < 0.1) & (radii >= _ULPS * np.finfo(dtype).eps * np.abs(centre).max())
    is_usable = is_resolved & (margin > _LEAST_MARGIN) & np.isfinite(inside * doubt)
    errors = np.where(is_usable, inside * doubt, np.inf)
    best = errors.argmin()
    if not errors[best] <= _LARGEST_ERROR:
        return Measured(Peak(centre, _FLAT, 2, _CUT_OFF, _CUT_OFF), profile.mean, np.inf)
    peak = Peak(centre, _FLAT, max(dim / margin[best], 1), radii[best], 2 * radii[best])
    return Measured(peak, profile.mean, errors[best])
