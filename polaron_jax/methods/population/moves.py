"""One step: every continuation of each diagram is weighed, and one of them is chosen.

A continuation S → S' has the rate |V| ψ(S') / ψ(S). The walker's weight grows by their sum over
its segment's energy, which a perfect guide would make one for every walker.
"""

from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.evaluate.rows import fold, pick, take
from polaron_jax.methods.population import candidates
from polaron_jax.methods.population import guide as guides
from polaron_jax.methods.population.walkers import (
    Dynamics,
    Line,
    Walkers,
    branch_of,
    in_use,
    make_line,
    pack,
    unpack,
)
from polaron_jax.models.base import from_cube
from polaron_jax.models.spaces import Components
from polaron_jax.xla.fusion import stored

_LARGEST_LOG_RATE = 40.0  # keeps a wild guide finite in float32
_SMALLEST_GAP = 1e-6  # of a typical one, should a state lie below the threshold after all
_GROUP = 8  # slots, whose number is a multiple of this


class Options(NamedTuple):
    """All continuations of each walker."""

    absorb: Array  # (slots, walkers) rates
    emit: Array  # (candidates, walkers) rates
    new: Line  # (candidates, walkers)
    gap: Array  # (walkers,) the segment's energy above E_T


class Move(NamedTuple):
    """The vertex that each walker made."""

    line: Line
    emitted: Array
    growth: Array  # of its weight
    blocked: Array  # the share of its rates that it had no slot for
    gap: Array


def propose(dynamics: Dynamics, walkers: Walkers, u: Array) -> tuple[Components, Array]:
    """Points of the cube for new lines, and their weights."""
    arguments = dynamics.model, dynamics.candidates, walkers.count, walkers.k, u
    return stored(lambda: candidates.draw(*arguments))


def weigh(
    dynamics: Dynamics, walkers: Walkers, points: Components, weight: Array, time: Array
) -> Options:
    model, guide, scales, count = dynamics.model, dynamics.guide, dynamics.scales, walkers.count
    batched = model.batched()

    def gap_of(electron: Array, phonons: Array) -> Array:
        return jnp.maximum(electron + phonons - dynamics.energy, _SMALLEST_GAP * scales.width)

    def present() -> Any:
        electron = batched.electron(k)
        gap = gap_of(electron, walkers.phonons)
        weights = guides.set_weights(guide, scales, count)
        log_guide = guides.log_set(weights, scales, electron, gap, walkers.sums)
        fewer = jnp.maximum(count - 1, 0)
        down = -guides.log_step(guide, scales, fewer) - log_guide
        up = guides.log_step(guide, scales, count) - log_guide
        return (
            gap,
            (down, guides.set_weights(guide, scales, fewer)),
            (up, guides.set_weights(guide, scales, count + 1)),
        )

    k = stored(lambda: batched.encode(walkers.k))
    gap, downwards, upwards = stored(present)

    def rate(line: Line, sign: int, offset: Array, weights: list[Array]) -> Array:
        """Leaves out the vertex, unless it depends on k."""
        here = tuple(jnp.broadcast_to(part[None], line.phonon.shape) for part in k)
        there = batched.add(here, line.encoded if sign > 0 else batched.negate(line.encoded))
        electron = batched.electron(there)
        gap = gap_of(electron, walkers.phonons[None] + sign * line.phonon)
        sums = tuple(a[None] + sign * b for a, b in zip(walkers.sums, line.sums, strict=True))
        log_set = guides.log_set(weights, scales, electron, gap, sums)
        ratio = jnp.exp(
            jnp.minimum(offset[None] + sign * line.log_guide + log_set, _LARGEST_LOG_RATE)
        )
        if not model.vertex_depends_on_k:
            return ratio
        without, within = (here, there)[::sign]
        return ratio * jnp.abs(batched.vertex(without, line.encoded, within, branch_of(line)))

    def new_modes() -> Any:
        cube = jnp.stack(points).reshape(len(points), -1)
        return jax.tree.map(lambda x: x.reshape(weight.shape), from_cube(model, cube))

    momentum, branch, factor = stored(new_modes)
    new, size = stored(lambda: make_line(dynamics, momentum, branch, time))
    # A vertex that depends on q alone cancels against the guide's when its line is absorbed.
    measure = weight * (factor if model.vertex_depends_on_k else factor * size) ** 2
    emit = stored(lambda: measure * rate(new, 1, *upwards))
    absorb = stored(
        lambda: jnp.where(in_use(walkers), rate(unpack(dynamics, walkers.slots), -1, *downwards), 0)
    )
    return Options(absorb, emit, new, gap)


def _choose(rates: list[Array], target: Array) -> tuple[Array, Array]:
    """The first row at which the running sum reaches `target`, and what is then left of it."""
    running = list(accumulate(rates))
    target = jnp.clip(target, jnp.finfo(target.dtype).tiny, running[-1])
    passed = [total < target for total in running[:-1]]
    row = reduce(jnp.add, (step.astype(jnp.int32) for step in passed), jnp.int32(0))
    below = sum(jnp.where(s, r, 0) for s, r in zip(passed, rates, strict=False))
    return jnp.broadcast_to(row, target.shape), target - below


def _entries(table: Array, row: Array) -> Array:
    """`table[:, row[w], w]` for each walker w."""
    entries, rows, lanes = table.shape
    index = row * lanes + jnp.arange(lanes, dtype=row.dtype)
    return take(table.ravel(), index[None] + rows * lanes * jnp.arange(entries)[:, None])


def step(dynamics: Dynamics, walkers: Walkers, u: Array, time: Array) -> tuple[Walkers, Move]:
    """`u` holds a uniform number for each coordinate of a line, and one to choose with."""
    options = weigh(dynamics, walkers, *propose(dynamics, walkers, u), time)
    _, slots, lanes = walkers.slots.shape
    has_room = walkers.count < slots

    # First a group of slots, and then a slot in it, so that no long running sum is needed.
    grouped = options.absorb.reshape(-1, _GROUP, lanes)
    groups = stored(lambda: fold(jnp.add, grouped.swapaxes(0, 1)))
    absorbing, emitting = stored(lambda: (fold(jnp.add, groups), fold(jnp.add, options.emit)))
    total = absorbing + jnp.where(has_room, emitting, 0)
    target = u[-1] * total
    emitted = has_room & ((target > absorbing) | (walkers.count == 0))

    def choose_slot() -> Array:
        group, rest = stored(lambda: _choose(list(groups), target))
        members = stored(lambda: [pick(options.absorb, group * _GROUP + i) for i in range(_GROUP)])
        return group * _GROUP + _choose(members, rest)[0]

    slot = stored(choose_slot)
    candidate = stored(lambda: _choose(list(options.emit), target - absorbing)[0])
    new = stored(lambda: _entries(stored(lambda: pack(options.new)), candidate))

    # A new line goes after the last, and the last takes the place of one that is absorbed.
    count = walkers.count.astype(jnp.int32)
    chosen = stored(lambda: jnp.where(emitted[None], new, _entries(walkers.slots, slot)))
    last = jnp.maximum(count - 1, 0)
    written = stored(lambda: jnp.where(emitted[None], new, _entries(walkers.slots, last)))
    place = jnp.where(emitted, count, slot)
    table = jnp.where(
        jnp.arange(slots)[None, :, None] == place[None, None], written[:, None], walkers.slots
    )

    line = unpack(dynamics, chosen)
    sign = jnp.where(emitted, 1, -1).astype(total.dtype)
    remaining = walkers.count + sign

    def moved(total: Array, part: Array, empty: Any = 0) -> Array:
        return jnp.where(remaining == 0, empty, total + sign * part)  # sheds the rounding errors

    after = Walkers(
        table,
        remaining,
        tuple(map(moved, walkers.k, line.momentum, dynamics.p)),
        moved(walkers.phonons, line.phonon),
        tuple(map(moved, walkers.sums, line.sums)),
    )
    blocked = jnp.where(has_room, 0, emitting / (absorbing + emitting))
    return after, lax.stop_gradient(Move(line, emitted, total / options.gap, blocked, options.gap))
