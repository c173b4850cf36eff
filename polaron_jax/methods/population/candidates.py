"""Where a walker looks for its next line: a few stratified points, drawn towards those that matter.

The points of one walker are a small lattice rule with a random shift. Each coordinate is then
moved by a smooth map that depends on the walker: a Möbius map of the circle, or in the continuum
a scaling of the radius.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate.rows import fold
from polaron_jax.models.base import Model, coordinates_per_line
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import angle, sincos_turns

# For each dimension, the smallest rule that integrates the low harmonics: points, and generator.
_RULES = {1: (4, (1, 1)), 2: (5, (1, 2, 3)), 3: (7, (1, 2, 3, 4))}
# Here consecutive points lie on opposite sides, which cancels the electron's recoil to first order.
_SPHERICAL_RULE = 4, (1, 2, 2, 3)
_FEATURES = 4
_STRONGEST = 0.95  # of a Möbius map, whose density then varies by a factor of 1,500


def uniform_map(model: Model, dtype: np.dtype) -> Array:
    return jnp.zeros((coordinates_per_line(model), 2, _FEATURES), dtype)


def offsets(model: Model) -> np.ndarray:
    """Shape (coordinates, candidates)."""
    count, generator = _SPHERICAL_RULE if not model.space.is_periodic else _RULES[model.dim]
    return np.outer(generator[: coordinates_per_line(model)], np.arange(count)) % count / count


def _spherical_rows(model: Model) -> int:
    """The first coordinates, which are no circles."""
    return model.dim if not model.space.is_periodic else 0


def _radial_scale(model: Any, weights: Array, count: Array, k: Array) -> Array:
    speed = jnp.log(1 + sum(part * part for part in model.space.natural(tuple(k))))
    return jnp.exp(weights[0, 0, 0] + weights[0, 0, 1] / (1 + count) + weights[0, 0, 2] * speed)


def _centres(model: Model, weights: Array, count: Array, k: Array) -> Array:
    """Points of the unit disc, with shape (circles, 2, walkers)."""
    first = _spherical_rows(model)
    is_axis = (np.arange(first, len(weights)) < model.dim)[:, None]  # or else it picks a branch
    turns = jnp.pad(k[first:], ((0, len(weights) - model.dim), (0, 0))) / (2 * math.pi)
    sine, cosine = (jnp.where(is_axis, x, 0)[:, None] for x in sincos_turns(turns))
    w = jnp.moveaxis(weights[first:], -1, 0)[..., None]
    free = w[0] + w[1] / (1 + count)[None, None] + w[2] * cosine + w[3] * sine
    return free * _STRONGEST * lax.rsqrt(1 + free[:, :1] ** 2 + free[:, 1:] ** 2)


def _turned(centres: Array, point: Array) -> tuple[Array, Array]:
    """exp(2πi point) times the conjugate of the centre."""
    sine, cosine = sincos_turns(point)
    x, y = centres[:, :1], centres[:, 1:]
    return x * cosine + y * sine, x * sine - y * cosine


def draw(model: Model, weights: Array, count: Array, k: Array, u: Array) -> tuple[Array, Array]:
    """The points (coordinates, candidates, walkers), and the weight of each in the rule."""
    rule = offsets(model).astype(u.dtype)
    even = u[: len(rule), None] + rule[..., None]
    even -= jnp.floor(even)
    first, points, weight = _spherical_rows(model), [], 1 / rule.shape[1]
    if first:
        radial, polar, azimuth = even[:first]
        scale = stored(lambda: _radial_scale(model, weights, count, k))[None]
        inverse = 1 / (1 + (scale - 1) * radial)
        # The polar angle is folded, so that half a turn reverses its cosine.
        points.append(jnp.stack([scale * radial * inverse, jnp.abs(2 * polar - 1), azimuth]))
        weight = weight * scale * inverse**2
    if first < len(rule):
        centres = stored(lambda: _centres(model, weights, count, k))
        real, imaginary = stored(lambda: _turned(centres, even[first:]))
        moved = even[first:] - angle(1 + real, imaginary) / math.pi
        points.append(moved - jnp.floor(moved))
        stretch = (1 - real**2 - imaginary**2) / ((1 + real) ** 2 + imaginary**2)
        weight = weight * fold(jnp.multiply, stretch)
    margin = jnp.finfo(u.dtype).eps
    return jnp.concatenate([jnp.clip(x, margin, 1 - margin) for x in points]), weight  # type: ignore[return-value]


def log_density(model: Model, weights: Array, count: Array, k: Array, points: Array) -> Array:
    first, total = _spherical_rows(model), jnp.zeros_like(points[0])
    if first:
        scale, radial = _radial_scale(model, weights, count, k)[None], points[0]
        total += jnp.log(scale / (scale * (1 - radial) + radial) ** 2)
    if first < len(points):
        real, imaginary = _turned(_centres(model, weights, count, k), points[first:])
        total += jnp.log((1 - real**2 - imaginary**2) / ((1 - real) ** 2 + imaginary**2)).sum(0)
    return total
