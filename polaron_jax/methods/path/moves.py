"""Hybrid Monte Carlo for a batch of paths (Duane, Kennedy, Pendleton and Roweth, 1987).

A path is (axes, cosine or sine, modes, chains). The best Gaussian's motion is followed exactly, as
a quarter turn, and the rest of the action kicks it on the way.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Shaped

from polaron_jax.methods.path import potential
from polaron_jax.methods.path.action import Action
from polaron_jax.sampling.flow import matmul
from polaron_jax.xla.fusion import stored


class Paths(NamedTuple):
    modes: Array
    action: Shaped[Array, "chains"]  # of the phonons alone
    slope: Array  # of that, by the modes
    curvature: Shaped[Array, "axes modes chains"]  # for the mean of a cosine and a sine


def _waves(modes: int, dtype: np.dtype) -> np.ndarray:
    angles = (
        2 * np.pi * np.outer(np.arange(2 * modes + 1), np.arange(1, modes + 1)) / (2 * modes + 1)
    )
    return np.hstack([np.cos(angles), np.sin(angles)]).astype(dtype)


def _chords(places: list[Array], lag: Array, lanes: int) -> list[Array]:
    """`places` hold the slices twice over, flat, so that a lag is a plain shift."""
    size = len(places[0]) // 2
    return [lax.dynamic_slice_in_dim(x, (lag + 1) * lanes, size) - x[:size] for x in places]


def _places(action: Action, modes: Array) -> list[Array]:
    waves = np.tile(_waves(modes.shape[2], modes.dtype), (2, 1)) * action.amplitude
    return stored(lambda: [matmul(waves, x.reshape(-1, x.shape[-1])).ravel() for x in modes])


def slope_at(action: Action, modes: Array) -> Array:
    count, lanes = modes.shape[2:]
    places, size = _places(action, modes), (2 * count + 1) * lanes

    def add_lag(lag: Array, forces: list[Array]) -> list[Array]:
        """The pull towards the later slice, and that from the earlier one."""
        chords = stored(lambda: _chords(places, lag, lanes))
        slopes = stored(
            lambda: potential.slopes(action.weights[lag], action.exponents[lag], chords)
        )
        twice = stored(lambda: [jnp.concatenate([x, x]) for x in slopes])
        start = size - (lag + 1) * lanes

        def pulled(axis: int) -> Array:
            own, earlier = (
                slopes[axis % len(slopes)],
                lax.dynamic_slice_in_dim(twice[axis % len(slopes)], start, size),
            )
            back = places[axis][:size] - lax.dynamic_slice_in_dim(places[axis], start, size)
            return forces[axis] + own * chords[axis] - earlier * back

        return [pulled(axis) for axis in range(3)]

    forces = lax.fori_loop(0, action.lags, add_lag, [jnp.zeros(size, modes.dtype)] * 3)
    waves = 2 * action.amplitude * _waves(count, modes.dtype).T
    slope = jnp.stack([matmul(waves, force.reshape(-1, lanes)) for force in forces])
    return slope.reshape(modes.shape) + action.missed[:, None, :, None] * modes


def paths_at(action: Action, modes: Array, slope: Array) -> Paths:
    count, lanes = modes.shape[2:]
    places, slices = _places(action, modes), 2 * count + 1

    def add_lag(lag: Array, totals: Array) -> Array:
        chords = stored(lambda: _chords(places, lag, lanes))
        values = potential.value_and_curvatures(action.weights[lag], action.exponents[lag], chords)
        return totals.at[:, lag].set(jnp.stack([_summed(x.reshape(slices, lanes)) for x in values]))

    rows = 2 if action.weights.shape[1] == 1 else 4
    totals = lax.fori_loop(0, action.lags, add_lag, jnp.zeros((rows, count, lanes), modes.dtype))
    shares = (1 - _waves(count, modes.dtype)[1 : count + 1, :count].T) * action.amplitude**2
    curvature = action.missed[..., None] - jnp.stack([matmul(shares, x) for x in totals[1:]])
    missed = _summed(action.missed[:, None, :, None] * modes**2) / 2
    return Paths(modes, missed - _summed(totals[0]), slope, curvature)


def _summed(values: Array) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    return matmul(jnp.ones(len(flat), flat.dtype), flat)


def widths(action: Action) -> Array:
    return lax.rsqrt(action.free[None] + action.spring)[:, None, :, None]


def trajectory(action: Action, paths: Paths, u: Array, leaps: Array) -> tuple[Paths, Array]:
    """The next paths, and the chance that each had to be accepted."""
    scale, spring = widths(action), action.spring[:, None, :, None]
    turn = math.pi / 2 / leaps.astype(u.dtype)

    def kick(modes: Array, slope: Array) -> Array:
        return turn / 2 * scale * (slope - spring * modes)

    def energy(paths: Paths, velocity: Array) -> Array:
        return (
            paths.action
            + _summed(action.free[None, None, :, None] * paths.modes**2 + velocity**2) / 2
        )

    def leap(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        modes, slope, velocity = carry
        place, velocity = modes / scale, velocity - kick(modes, slope)
        modes = stored(lambda: scale * (place * jnp.cos(turn) + velocity * jnp.sin(turn)))
        slope = slope_at(action, modes)
        return modes, slope, velocity * jnp.cos(turn) - place * jnp.sin(turn) - kick(modes, slope)

    first = stored(lambda: ndtri(u[:-1]).reshape(paths.modes.shape))
    modes, slope, last = lax.fori_loop(0, leaps, leap, (paths.modes, paths.slope, first))
    moved = paths_at(action, modes, slope)
    chance = jnp.minimum(jnp.exp(energy(paths, first) - energy(moved, last)), 1)
    accepted = u[-1] < chance
    kept = (
        jnp.where(accepted[(None,) * (a.ndim - 1)], a, b) for a, b in zip(moved, paths, strict=True)
    )
    return Paths(*kept), chance
