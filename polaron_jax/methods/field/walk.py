"""One step in imaginary time, for a batch of walkers that lie on the last axis.

The electron evolves exactly in the fixed field. The field then moves as a free oscillator times
the guide, which is a mixture of Gaussians and is drawn from directly. The walk follows the sum of
the sizes of the guide's parts, so that it crosses the guide's nodes freely.
"""

import itertools
import math
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Shaped

from polaron_jax.evaluate.rows import pick, take
from polaron_jax.methods.field.tables import Stencil, Tables
from polaron_jax.methods.field.transforms import convolved, hartley, highest, mirrored, total
from polaron_jax.models.cells import cells_of
from polaron_jax.sampling.flow import matmul
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import sincos_turns

Shape = tuple[int, ...]


class Walkers(NamedTuple):
    field: Shaped[Array, "branches q walkers"]  # in Hartley's space
    wave: Shaped[Array, "orbitals cells walkers"]
    overlaps: Array  # (1 or 2, states * cells, walkers): of the wave with each moved φ
    log_weight: Array


class Choice(NamedTuple):
    """The guide's part that each walker moved towards, and the chance that it had."""

    part: Array
    chance: Array


def _applied(stencil: Stencil, wave: Array, potential: Array | None = None) -> Array:
    def entry(index: int) -> Array:
        term = stencil.value[index][:, None] * take(wave, stencil.column[index])
        return term if potential is None else term * take(potential, stencil.source[index])

    return reduce(jnp.add, map(entry, range(len(stencil.value))))


def _evolved(tables: Tables, shape: Shape, field: Array, wave: Array) -> Array:
    """exp(-Δτ (h + V)) ψ by Chebyshev's series (Tal-Ezer and Kosloff, 1984)."""
    lanes = wave.shape[-1]
    potential = convolved(tables.potential, field, shape).reshape(-1, lanes)

    def hamiltonian(flat: Array) -> Array:
        if tables.hopping is not None:
            moved = _applied(tables.hopping, flat)
        else:
            moved = convolved(tables.band, hartley(flat.reshape(wave.shape), shape), shape)
        return moved.reshape(flat.shape) + _applied(tables.coupling, flat, potential)

    # Clenshaw's recurrence, two orders at a time so that each array is updated in place.
    def two_orders(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        odd, even = pair
        order = tables.terms - 1 - 2 * index
        odd = stored(lambda: tables.series[order] * start + 2 * hamiltonian(even) - odd)
        twice = jnp.where(order > 1, 2, 1).astype(wave.dtype)
        return odd, stored(
            lambda: tables.series[order - 1] * start + twice * hamiltonian(odd) - even
        )

    start = wave.reshape(-1, lanes)
    nothing = jnp.zeros_like(start)
    return lax.fori_loop(0, tables.terms // 2, two_orders, (nothing, nothing))[1].reshape(
        wave.shape
    )


def _overlaps(tables: Tables, shape: Shape, wave: Array) -> Array:
    found = convolved(tables.bra, hartley(wave, shape), shape)
    return found.reshape(len(found) // len(tables.shares), -1, wave.shape[-1])


def _heights(kernel: Array, offset: Array, shape: Shape, field: Array) -> tuple[Array, Array]:
    """Each moved coherent state's amplitude at the field, over the largest; and that one's log."""
    exponents = convolved(kernel, field, shape) - offset[:, None, None]
    exponents = exponents.reshape(-1, field.shape[-1])
    top = highest(exponents)
    return stored(lambda: jnp.exp(exponents - top[None])), top


def _sizes(heights: Array, overlaps: Array) -> Array:
    if len(overlaps) == 1:
        return heights * jnp.abs(overlaps[0])
    return heights * jnp.sqrt(overlaps[0] ** 2 + overlaps[1] ** 2)


def _projection(heights: Array, overlaps: Array) -> Array:
    """The guide's overlap with each walker: (real and imaginary part, walkers)."""
    parts = [total(heights * part) for part in overlaps]
    return jnp.stack(parts + [0 * parts[0]] * (2 - len(parts)))


def _drawn(sizes: Array, axes: Shape, u: Array) -> Array:
    """One row of `sizes` for each walker, axis by axis, so that no long running sum is needed."""
    index, lanes = jnp.zeros(len(u[0]), jnp.int32), len(u[0])
    for length, uniform in zip(axes, u, strict=True):
        sizes = sizes.reshape(length, -1, lanes)
        marginal = total(sizes.swapaxes(0, 1))

        def passed(marginal: Array = marginal, uniform: Array = uniform) -> Array:
            running = list(itertools.accumulate(marginal))
            steps = ((x < uniform * running[-1]).astype(jnp.int32) for x in running[:-1])
            return reduce(jnp.add, steps, jnp.zeros(lanes, jnp.int32))

        place = stored(passed)
        index = index * length + place
        rest = sizes.shape[1]
        rows = place[None] * rest + np.arange(rest, dtype=np.int32)[:, None]
        sizes = stored(partial(_picked, sizes.reshape(-1, lanes), rows))
    return index


def _picked(table: Array, rows: Array) -> Array:
    lanes = table.shape[1]
    return take(table.ravel(), rows * lanes + np.arange(lanes, dtype=np.int32)[None])


def drawing_axes(states: int, shape: Shape) -> Shape:
    """A long axis of the lattice is drawn in two stages."""
    axes = [states]
    for length in shape:
        factor = max(f for f in range(1, math.isqrt(length) + 1) if length % f == 0)
        axes += [length] if length <= 16 or factor == 1 else [factor, length // factor]
    return tuple(axes)


def _own_pull(tables: Tables, state: Array, like: Array) -> Array:
    chosen = np.arange(len(tables.shares), dtype=np.int32)[:, None] == state[None]
    return matmul(tables.pull, chosen.astype(like.dtype)).reshape(like.shape)


def _pull(tables: Tables, shape: Shape, part: Array, like: Array) -> Array:
    """The displacement of the chosen state, moved to its chosen cell."""
    state, cell = jnp.divmod(part, math.prod(shape))
    place = stored(lambda: [x.astype(like.dtype) for x in jnp.unravel_index(cell, shape)])
    momenta = (cells_of(shape) / shape).astype(like.dtype)
    turns = reduce(jnp.add, (q[:, None] * x[None] for q, x in zip(momenta.T, place, strict=True)))
    sine, cosine = stored(lambda: sincos_turns(turns))
    own = _own_pull(tables, state, like)
    return cosine[None] * own + sine[None] * mirrored(own, shape)


def begin_walk(tables: Tables, shape: Shape, u: Array, shares: Array) -> Walkers:
    """The guide itself. Its weights are here those of the waves, without the guide's sizes."""
    noise = ndtri(u[: tables.decay.size]).reshape(*tables.decay.shape, -1)
    state = (jnp.cumsum(shares)[:-1, None] < u[-1][None]).sum(0, dtype=jnp.int32)
    field = noise + 2 * tables.decay[..., None] * _own_pull(tables, state, noise)
    heights, top = _heights(tables.falling, tables.falling_offset, shape, field)
    heights = heights.reshape(len(shares), *field.shape[1:])
    odds = shares * jnp.exp(2 * (tables.falling_offset - tables.falling_count))
    density = total((odds[:, None, None] * heights**2).reshape(-1, len(top))) / field.shape[1]
    wave = convolved(tables.ket, hartley(heights, shape), shape)
    return Walkers(field, wave, _overlaps(tables, shape, wave), -top - jnp.log(density))


# The rows of what a step reports: the real and imaginary overlap with the guide before it, the sum
# of their sizes, the overlap after it, and each orbital's amplitude without phonons.
BEFORE, SIZE, AFTER, BARE = 0, 2, 3, 5


def advance(
    tables: Tables, shape: Shape, walkers: Walkers, u: Array, is_first: Array, given: Choice
) -> tuple[Walkers, Choice, Array]:
    """Also returns those rows. A `given` part below zero is chosen anew."""
    field, lanes = walkers.field, len(walkers.log_weight)
    heights, top = _heights(tables.rising, tables.rising_offset, shape, field)
    size = total(_sizes(heights, walkers.overlaps))
    log_amplitude = walkers.log_weight - jnp.where(is_first, 0, top + jnp.log(size))
    before = jnp.concatenate([_projection(heights, walkers.overlaps), size[None]])
    before *= jnp.exp(log_amplitude + top)[None]

    wave = _evolved(tables, shape, field, walkers.wave)
    log_amplitude += tables.log_gain
    overlaps = _overlaps(tables, shape, wave)
    heights, top = _heights(tables.falling, tables.falling_offset, shape, field)
    after = _projection(heights, overlaps) * jnp.exp(log_amplitude + top)[None]
    bare = total(wave.swapaxes(0, 1)) * (jnp.exp(log_amplitude) / field.shape[1] ** 0.5)[None]

    sizes = stored(lambda: _sizes(heights, overlaps))
    size, axes = total(sizes), drawing_axes(len(tables.shares), shape)
    part = stored(
        lambda: jnp.where(given.part < 0, _drawn(sizes, axes, u[-len(axes) :]), given.part)
    )
    chosen = stored(lambda: pick(sizes, part))
    chance = jnp.where(given.part < 0, chosen / size, given.chance)
    noise = ndtri(u[: field.size // lanes]).reshape(field.shape)
    decay, spread = tables.decay[..., None], tables.spread[..., None]
    field = decay * field + spread * (noise + spread * _pull(tables, shape, part, field))
    log_weight = log_amplitude + top + jnp.log(chosen / chance)
    moved = stored(
        lambda: Walkers(field, wave / size[None, None], overlaps / size[None, None], log_weight)
    )
    return moved, Choice(part, chance), jnp.concatenate([before, after, bare])
