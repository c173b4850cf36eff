"""Hybrid Monte Carlo for a batch of paths (Duane, Kennedy, Pendleton and Roweth, 1987).

A path is (axes, cosine or sine, modes, chains). The best Gaussian's motion is followed exactly, as
a quarter turn, and the rest of the action kicks it on the way.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf, ndtri

from polaron_jax.evaluate.rows import take
from polaron_jax.methods.path.action import Action
from polaron_jax.sampling.flow import matmul
from polaron_jax.xla.fusion import stored

_SERIES_BELOW = 0.05  # (r / width)², where the slope of erf(r) / r would lose its digits


class Paths(NamedTuple):
    modes: Array
    action: Array  # (chains,), of the phonons alone
    slope: Array  # of that, by the modes


def _waves(modes: int, dtype: Any) -> np.ndarray:
    angles = (
        2 * np.pi * np.outer(np.arange(2 * modes + 1), np.arange(1, modes + 1)) / (2 * modes + 1)
    )
    return np.hstack([np.cos(angles), np.sin(angles)]).astype(dtype)


def _potential(weights: Array, exponents: Array, chord: list[Array]) -> tuple[Array, list[Array]]:
    """At one lag: its value, and its slopes by the square of each component."""
    squares = [x * x for x in chord]
    if len(weights) > 1:
        terms = [
            w * jnp.exp(-sum(map(jnp.multiply, e, squares)))
            for w, e in zip(weights, exponents, strict=True)
        ]
        return sum(terms), [-sum(map(jnp.multiply, e, terms)) for e in exponents.T]  # type: ignore[return-value]
    y = exponents[0, 0] * sum(squares)
    inverse, height = lax.rsqrt(y + 1e-12), 2 / math.pi**0.5
    value = erf((y + 1e-12) * inverse) * inverse
    slope = (height * jnp.exp(-y) - value) * (inverse * inverse / 2)
    slope = jnp.where(y < _SERIES_BELOW, height * (-1 / 3 + y * (1 / 5 - y / 14)), slope)
    return weights[0] * value, [weights[0] * exponents[0, 0] * slope] * 3


def paths_at(action: Action, modes: Array) -> Paths:
    _, _, count, lanes = modes.shape
    waves, slices = _waves(count, modes.dtype) * action.amplitude, 2 * count + 1
    places = stored(lambda: [matmul(waves, axis.reshape(-1, lanes)) for axis in modes])
    twice = stored(lambda: [jnp.concatenate([x, x]) for x in places])

    def add_lag(lag: Array, carry: Any) -> Any:
        total, forces = carry
        later = np.arange(slices, dtype=np.int32) + lag + 1
        earlier = jnp.where(later > 2 * lag + 1, later - 2 * lag - 2, later - 2 * lag - 2 + slices)

        def chords() -> list[Array]:
            return [
                lax.dynamic_slice_in_dim(both, lag + 1, slices) - x
                for both, x in zip(twice, places, strict=True)
            ]

        def potential() -> Any:
            value, slopes = _potential(action.weights[lag], action.exponents[lag], chords())
            return value, slopes[: 1 if action.weights.shape[1] == 1 else 3]

        value, slopes = stored(potential)
        pulls = (2 * slopes[axis % len(slopes)] * chord for axis, chord in enumerate(chords()))
        return total + value, [
            f + pull - take(pull, earlier) for f, pull in zip(forces, pulls, strict=True)
        ]

    nothing = jnp.zeros_like(places[0])
    total, forces = lax.fori_loop(0, action.lags, add_lag, (nothing, [nothing] * 3))
    slope = jnp.stack([matmul(waves.T, force) for force in forces]).reshape(modes.shape)
    missed = action.missed[:, None, :, None] * modes
    return Paths(modes, _summed(missed * modes) / 2 - _summed(total), slope + missed)


def _summed(values: Array) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    return matmul(jnp.ones(len(flat), flat.dtype), flat)


def widths(action: Action) -> Array:
    return lax.rsqrt(action.free[None] + action.spring)[:, None, :, None]


def trajectory(action: Action, paths: Paths, u: Array, leaps: Array) -> tuple[Paths, Array]:
    """The next paths, and the chance that each had to be accepted."""
    scale, spring = widths(action), action.spring[:, None, :, None]
    turn = math.pi / 2 / leaps.astype(u.dtype)

    def kick(paths: Paths) -> Array:
        return turn / 2 * scale * (paths.slope - spring * paths.modes)

    def energy(paths: Paths, velocity: Array) -> Array:
        return (
            paths.action
            + _summed(action.free[None, None, :, None] * paths.modes**2 + velocity**2) / 2
        )

    def leap(_: Array, carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
        place, velocity = carry[0].modes / scale, carry[1] - kick(carry[0])
        moved = paths_at(action, scale * (place * jnp.cos(turn) + velocity * jnp.sin(turn)))
        return moved, velocity * jnp.cos(turn) - place * jnp.sin(turn) - kick(moved)

    first = stored(lambda: ndtri(u[:-1]).reshape(paths.modes.shape))
    moved, last = lax.fori_loop(0, leaps, leap, (paths, first))
    chance = jnp.minimum(jnp.exp(energy(paths, first) - energy(moved, last)), 1)
    accepted = u[-1] < chance
    kept = (
        jnp.where(accepted[(None,) * (a.ndim - 1)], a, b) for a, b in zip(moved, paths, strict=True)
    )
    return Paths(*kept), chance
