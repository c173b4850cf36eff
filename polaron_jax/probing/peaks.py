"""Finding the narrow and singular peaks of a vertex, which uniform momenta would miss."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.arrays import Scalar
from polaron_jax.checks import is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.models.spaces import FocusedZone, excess_of_period
from polaron_jax.xla.options import at_once, without_tangents

_BATCH, _ENTRIES = 1 << 15, 1 << 21  # momenta at once, and entries of their vertices
SEARCH_GRID = {1: 1 << 17, 2: 360, 3: 48}  # points on an axis of the first search
_ZOOM = {1: 1025, 2: 65, 3: 17}
_MOST_PEAKS = 8
# Heights are of |V|² over its mean. The learned proposals cope with a peak below the first, and
# with what is left of one below the second. Above the third they would miss it unnoticed.
_PEAK, _FURTHER_PEAK, _UNSEEN = 20, 100, 1e4
_SMALLEST_RADIUS = 1e-9  # |V|² there must fit into float32
_ULPS = 1000  # between a peak that is not at zero and the nearest point
_TOP_SPACINGS = 50  # floating-point numbers across a peak, if it is narrow and not singular
_LEAST_MARGIN = 0.02  # between a singularity's exponent and that at which it diverges
_CUT_OFF = 1e-3
_LARGEST_ERROR = 3e-3  # of a line, from continuing a power law
_FLAT = 0.01  # a steepness that leaves a map as it is


class Peak(NamedTuple):
    centre: Any
    steepness: Any
    power: Any
    nearest: Any
    core: Any  # the radius within which it is taken care of

    @property
    def zone(self) -> FocusedZone:
        return FocusedZone(None, self.centre, self.steepness, self.power, self.nearest)


class Resolution(NamedTuple):
    """How well the momenta resolve the vertex."""

    error: Scalar = 0.0  # relative, of each line
    failed: bool | Array = False


def focused(model: Hamiltonian, dtype: np.dtype) -> tuple[Hamiltonian, Resolution]:
    """`model` with a zone that favours its peaks, if it has any."""
    frozen = without_tangents(model)
    # What `jit` hides is mostly a coupling, which moves no peak. The guess is checked below.
    guess = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, frozen)
    with np.errstate(all="ignore"):
        peaks, resolution = _search(guess, dtype)
    if peaks:
        model = replace(model, peaks=_stacked(peaks, dtype))
    if is_traced(frozen):
        q = _grid(model.dim, round(_BATCH ** (1 / model.dim) / 2) * 2).astype(dtype)
        weights = _weights(frozen, _stacked(peaks, dtype), q)
        missed = ~(weights.max() <= _UNSEEN / 10 * weights.mean())
        resolution = resolution._replace(failed=resolution.failed | missed)
    return model, resolution


def _stacked(peaks: list[Peak], dtype: np.dtype) -> Peak | None:
    return Peak(*(np.array(x, dtype) for x in zip(*peaks, strict=True))) if peaks else None


@at_once
def _weights(model: Model, peaks: Peak | None, q: Array) -> Array:
    """|V|² at q (points, dim) over the density of points, and zero in the peaks' cores."""

    def square(q: Array) -> Array:
        momenta: Any = np.sqrt([[2, 3, 5], [7, 11, 13]])[:, : model.dim].astype(q.dtype)
        return (jnp.abs(jax.vmap(model.vertex, (0, None))(momenta, q)) ** 2).sum()

    values = jnp.nan_to_num(jax.vmap(square)(q), nan=0, posinf=np.inf)  # 0 / 0 is no peak
    if peaks is None:
        return values
    zone = peaks.zone
    inside = (jnp.stack(zone.distances(tuple(q.T))) <= peaks.core[:, None]).any(0)
    return jnp.where(inside, 0, values / zone.density(tuple(q.T)))


def _at(model: Model, peaks: list[Peak], q: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In batches of one size, so that it is compiled once. A signal is seen between them."""
    q = q - 2 * math.pi * np.round(q / (2 * math.pi))
    size = min(_BATCH, _ENTRIES // (model.branches * model.orbitals**2))
    padded = np.resize(q, (-(-len(q) // size), size, model.dim)).astype(dtype)
    values = [np.asarray(_weights(model, _stacked(peaks, dtype), batch)) for batch in padded]
    return np.concatenate(values, dtype=float)[: len(q)]


def _grid(dim: int, size: int) -> np.ndarray:
    """The zone's centre and corners come first, so that they win a tie."""
    corners = np.array(list(itertools.product((0, math.pi), repeat=dim)))
    return np.vstack(
        [corners, 2 * math.pi * (np.indices((size,) * dim).reshape(dim, -1).T / size - 0.5)]
    )


def _search(model: Model, dtype: np.dtype) -> tuple[list[Peak], Resolution]:
    grid, peaks, error = _grid(model.dim, SEARCH_GRID[model.dim]), [], 0.0  # type: ignore[var-annotated]
    # Moved off the points of symmetry, which would give a peak there far too much weight.
    values = _at(model, [], grid + math.pi / SEARCH_GRID[model.dim], dtype)
    mean = np.nan_to_num(values, posinf=0).mean()
    while True:
        centre, height = _highest(model, peaks, grid, dtype)
        if height <= (_FURTHER_PEAK if peaks else _PEAK) * mean:
            return peaks, Resolution(error)
        if len(peaks) == _MOST_PEAKS:  # a ridge, most likely
            return peaks[:1], Resolution(error, bool(height > _UNSEEN * mean))
        peak, integral, own_error = _measure(model, centre, dtype)
        if np.isinf(own_error):
            return [*peaks, peak], Resolution(error, True)
        peaks, mean, error = [*peaks, peak], max(mean, integral), max(error, own_error)


def _highest(
    model: Model, peaks: list[Peak], grid: np.ndarray, dtype: np.dtype
) -> tuple[Any, float]:
    values = _at(model, peaks, grid, dtype)
    centre, height = grid[values.argmax()], values.max()
    size, reach = _ZOOM[model.dim], 2 * math.pi / SEARCH_GRID[model.dim]
    around = np.indices((size,) * model.dim).reshape(model.dim, -1).T / (size // 2) - 1
    while reach > _SMALLEST_RADIUS and np.isfinite(height):
        values = _at(model, peaks, centre + reach * around, dtype)
        if values.max() > height:
            centre, height = centre + reach * around[values.argmax()], values.max()
        reach *= 4 / size
    symmetric = math.pi * np.round(centre / math.pi)
    centre = np.where(np.abs(centre - symmetric) < 1e-6, symmetric, centre)
    return centre - 2 * math.pi * np.round(centre / (2 * math.pi)), height


def _measure(model: Model, centre: np.ndarray, dtype: np.dtype) -> tuple[Peak, float, float]:
    """The map that suits a peak, the mean of |V|², and the error of continuing a singularity."""
    dim = model.dim
    spacing = max(_SMALLEST_RADIUS, np.finfo(dtype).eps * np.abs(centre).max())
    radii = math.pi * 0.5 ** np.arange(int(math.log2(math.pi / _SMALLEST_RADIUS)) + 1)
    directions = np.random.default_rng(0).uniform(-1, 1, (64, dim))
    directions = np.vstack([directions, -directions])
    directions /= np.abs(directions).max(1, keepdims=True)
    points = centre + (radii[:, None, None] * directions).reshape(-1, dim)
    profile = _at(model, [], points, dtype).reshape(len(radii), -1).mean(1)

    shells = dim * profile * (radii / math.pi) ** dim
    integral = math.log(2) * shells[np.isfinite(shells)].sum()
    width = radii[np.argmax(profile >= profile[-1] / 2)]
    has_top = np.allclose(profile[radii < width / 16], profile[-1], rtol=0.1, atol=0)
    if 0 < profile[-1] < np.inf and width > _TOP_SPACINGS * spacing and has_top:
        peak = Peak(centre, math.asinh(2 * math.pi / width), 1, _SMALLEST_RADIUS, 8 * width)
        # A function that uses π itself has its rounded period, and so lacks a strip of the peak.
        on_edge = (math.pi - np.abs(centre) < width).sum()
        strip = on_edge * abs(excess_of_period(dtype)) / (2 * width)
        return (
            peak,
            integral,
            (spacing / width) ** 2
            + strip * min(profile[-1] * (width / math.pi) ** dim / integral, 1),
        )

    exponent = np.r_[np.nan, np.log2(profile[1:] / profile[:-1])]  # |V|² falls as this power
    drift, margin = np.abs(exponent - np.roll(exponent, 1)), dim - exponent
    # The share inside each radius, times how far its power law is in doubt. Towards the peak
    # the first falls, until the function's own rounding makes the second rise.
    errors = shells / margin / integral * (drift + np.roll(drift, 1) + 1e-6) / margin
    resolved = (radii < 0.1) & (radii >= _ULPS * np.finfo(dtype).eps * np.abs(centre).max())
    errors = np.where(resolved & (margin > _LEAST_MARGIN) & np.isfinite(errors), errors, np.inf)
    best = errors.argmin()
    if not errors[best] <= _LARGEST_ERROR:  # a cut-off keeps the unconverged result finite
        return Peak(centre, _FLAT, 2, _CUT_OFF, _CUT_OFF), integral, np.inf
    power = max(dim / margin[best], 1)
    return Peak(centre, _FLAT, power, radii[best], 2 * radii[best]), integral, errors[best]
