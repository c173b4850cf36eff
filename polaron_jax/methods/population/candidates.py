"""Where a walker looks for its next line: a few stratified points, drawn towards those that matter.

The points of one walker are a small lattice rule with a random shift. Each coordinate is then
moved by a smooth map that depends on the walker: a Möbius map of the circle, or in the continuum
a scaling of the radius.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.models.base import Model, coordinates_per_line
from polaron_jax.models.spaces import Components, Continuum
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import sincos_turns

# For each dimension, the smallest rule that integrates the low harmonics: points, and generator.
_RULES = {1: (4, (1, 1)), 2: (5, (1, 2, 3)), 3: (7, (1, 2, 3, 4))}
# Here consecutive points lie on opposite sides, which cancels the electron's recoil to first order.
_SPHERICAL_RULE = 4, (1, 2, 2, 3)
_FEATURES = 4
_STRONGEST = 0.95  # of a Möbius map, whose density then varies by a factor of 1,500


def uniform_map(model: Model, dtype: Any) -> Array:
    return jnp.zeros((coordinates_per_line(model), 2, _FEATURES), dtype)


def _offsets(model: Model) -> np.ndarray:
    """Shape (coordinates, candidates)."""
    count, generator = _SPHERICAL_RULE if isinstance(model.space, Continuum) else _RULES[model.dim]
    return np.outer(generator[: coordinates_per_line(model)], np.arange(count)) % count / count


def _parameters(model: Model, weights: Array, count: Array, k: Components) -> list[Any]:
    """For each coordinate, a point of the unit disc; or the radius's scale; or None."""
    few = 1 / (1 + count)
    found: list[Any] = []
    for axis, pair in enumerate(weights):
        if isinstance(model.space, Continuum) and axis < model.dim:
            speed = jnp.log(1 + sum(part * part for part in model.space.natural(k)))
            log_scale = pair[0, 0] + pair[0, 1] * few + pair[0, 2] * speed
            found.append(jnp.exp(log_scale) if axis == 0 else None)
            continue
        sine, cosine = sincos_turns(k[axis] / (2 * math.pi)) if axis < model.dim else (0, 0)
        x, y = (w[0] + w[1] * few + w[2] * cosine + w[3] * sine for w in pair)
        shrink = _STRONGEST / jnp.sqrt(1 + x * x + y * y)
        found.append((x * shrink, y * shrink))
    return found


def _turned(centre: tuple[Array, Array], point: Array) -> tuple[Array, Array]:
    """exp(2πi point) times the conjugate of `centre`."""
    sine, cosine = sincos_turns(point)
    x, y = (part[None] for part in centre)
    return x * cosine + y * sine, x * sine - y * cosine


def draw(
    model: Model, weights: Array, count: Array, k: Components, u: Array
) -> tuple[Components, Array]:
    """The points (candidates, walkers) on each coordinate, and the weight of each in the rule."""
    offsets = _offsets(model).astype(u.dtype)
    margin = jnp.finfo(u.dtype).eps
    points, weight = [], 1 / offsets.shape[1]
    for axis, parameter in enumerate(stored(lambda: _parameters(model, weights, count, k))):
        x = u[axis][None] + offsets[axis][:, None]
        x = x - jnp.floor(x)
        if isinstance(parameter, tuple):
            real, imaginary = stored(lambda: _turned(parameter, x))  # noqa: B023
            x = x - jnp.arctan(imaginary / (1 + real)) / math.pi
            x = x - jnp.floor(x)
            square = real * real + imaginary * imaginary
            weight = weight * (1 - square) / ((1 + real) ** 2 + imaginary**2)
        elif parameter is not None:
            denominator = 1 + (parameter[None] - 1) * x
            x, weight = parameter[None] * x / denominator, weight * parameter[None] / denominator**2
        elif axis == 1:  # folded, so that half a turn reverses the polar angle's cosine
            x = jnp.abs(2 * x - 1)
        points.append(jnp.clip(x, margin, 1 - margin))
    return tuple(points), weight


def log_density(
    model: Model, weights: Array, count: Array, k: Components, points: Components
) -> Array:
    total = jnp.zeros_like(points[0])
    for x, parameter in zip(points, _parameters(model, weights, count, k), strict=True):
        if isinstance(parameter, tuple):
            real, imaginary = _turned(parameter, x)
            total += jnp.log((1 - real**2 - imaginary**2) / ((1 - real) ** 2 + imaginary**2))
        elif parameter is not None:
            total += jnp.log(parameter[None] / (parameter[None] * (1 - x) + x) ** 2)
    return total
