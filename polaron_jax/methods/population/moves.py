"""One step: every continuation of each diagram is weighed, and one of them is chosen.

A continuation S → S' has the rate |V| ψ(S') / ψ(S). The walker's weight grows by their sum over
its segment's energy, which a perfect guide would make one for every walker.
"""

from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Shaped

from polaron_jax.evaluate.rows import fold
from polaron_jax.methods.population import candidates
from polaron_jax.methods.population import guide as guides
from polaron_jax.methods.population.slots import Reach, lines_in, reach, with_line
from polaron_jax.methods.population.walkers import (
    Dynamics,
    Line,
    Walkers,
    branch_of,
    electron_momentum,
    make_line,
    pack,
    unpack,
)
from polaron_jax.models.base import from_cube
from polaron_jax.xla.fusion import stored

_LARGEST_LOG_RATE = 40.0  # keeps a wild guide finite in float32
_SMALLEST_GAP = 1e-6  # of a typical one, should a state lie below the threshold after all
_GROUP = 8  # slots, whose number is a multiple of this


class Options(NamedTuple):
    """All continuations of each walker."""

    absorb: Shaped[Array, "slots walkers"]  # rates
    emit: Shaped[Array, "candidates walkers"]  # rates
    new: Line  # (candidates, walkers)
    points: Array  # of the cube, at which those lie
    gap: Shaped[Array, "walkers"]  # the segment's energy above E_T


class Move(NamedTuple):
    """The vertex that each walker made."""

    line: Line
    emitted: Array
    rate: Array  # of all continuations together
    blocked: Array  # the share of its rates that it had no slot for
    options: Options


def gap_of(dynamics: Dynamics, electron: Array, phonons: Array) -> Array:
    return jnp.maximum(electron + phonons - dynamics.energy, _SMALLEST_GAP * dynamics.scales.width)


def nearby_counts(count: Array) -> Array:
    """One line fewer, as many, and one more."""
    return jnp.maximum(count[None] + np.arange(-1, 2, dtype=count.dtype)[:, None], 0)


def weigh(dynamics: Dynamics, walkers: Walkers, used: Reach, u: Array, time: Array) -> Options:
    model, scales, count = dynamics.model, dynamics.scales, walkers.count
    batched, totals = model.batched(), unpack(dynamics, walkers.totals)
    plain = electron_momentum(dynamics, walkers)
    k = stored(lambda: batched.encode(tuple(plain)))
    weights = stored(lambda: guides.set_weights(dynamics.guide, scales, nearby_counts(count)))

    def present() -> tuple[Array, Array]:
        electron = batched.electron(k)
        gap = gap_of(dynamics, electron, totals.phonon)
        return gap, guides.log_set(weights[:-1, 1], scales, electron, gap, totals.sums)

    gap, log_guide = stored(present)

    def rate(line: Line, sign: int) -> Array:
        """Leaves out the vertex, unless it depends on k."""
        here = tuple(jnp.broadcast_to(part[None], line.phonon.shape) for part in k)
        there = batched.add(here, line.encoded if sign > 0 else batched.negate(line.encoded))
        electron = batched.electron(there)
        gap = gap_of(dynamics, electron, totals.phonon[None] + sign * line.phonon)
        sums = tuple(a[None] + sign * b for a, b in zip(totals.sums, line.sums, strict=True))
        log_set = guides.log_set(weights[:-1, 1 + sign], scales, electron, gap, sums)
        offset = sign * weights[-1, int(sign > 0)] - log_guide
        ratio = jnp.exp(
            jnp.minimum(offset[None] + sign * line.log_guide + log_set, _LARGEST_LOG_RATE)
        )
        if not model.vertex_depends_on_k:
            return ratio
        without, within = (here, there)[::sign]
        return ratio * jnp.abs(batched.vertex(without, line.encoded, within, branch_of(line)))

    def new_modes() -> Any:
        cube = points.reshape(len(points), -1)
        return jax.tree.map(lambda x: x.reshape(weight.shape), from_cube(model, cube))

    points, weight = stored(lambda: candidates.draw(model, dynamics.candidates, count, plain, u))
    momentum, branch, factor = stored(new_modes)
    new, size = stored(lambda: make_line(dynamics, momentum, branch, time))
    # A vertex that depends on q alone cancels against the guide's when its line is absorbed.
    measure = weight * (factor if model.vertex_depends_on_k else factor * size) ** 2
    emit = stored(lambda: measure * rate(new, 1))

    def absorbing(first: int | Array, rates: Array) -> Array:
        lines = unpack(dynamics, used.read(walkers.slots, first))
        is_open = used.numbers(first) < count.astype(jnp.int32)[None]
        return used.write(rates, first, jnp.where(is_open, rate(lines, -1), 0))

    absorb = used.loop(absorbing, jnp.zeros_like(walkers.slots[0]))
    return Options(absorb, emit, new, points, gap)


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
    chosen = table[:, 0]
    for other in range(1, table.shape[1]):
        chosen = jnp.where(row[None] == other, table[:, other], chosen)
    return chosen


def step(dynamics: Dynamics, walkers: Walkers, u: Array, time: Array) -> tuple[Walkers, Move]:
    """`u` holds a uniform number for each coordinate of a line, and one to choose with."""
    used = reach(walkers, dynamics.parallel)
    options = weigh(dynamics, walkers, used, u, time)
    slots, lanes = options.absorb.shape
    has_room = walkers.count < slots

    # First a group of slots, and then a slot in it, so that no long running sum is needed.
    members = options.absorb.reshape(-1, _GROUP, lanes).swapaxes(0, 1)
    groups = stored(lambda: fold(jnp.add, members))
    absorbing, emitting = stored(lambda: (fold(jnp.add, groups), fold(jnp.add, options.emit)))
    total = absorbing + jnp.where(has_room, emitting, 0)
    target = u[-1] * total
    emitted = has_room & ((target > absorbing) | (walkers.count == 0))

    def choose() -> tuple[Array, Array]:
        group, rest = stored(lambda: _choose(list(groups), target))
        member, _ = _choose(list(stored(lambda: _entries(members, group))), rest)
        return group * _GROUP + member, _choose(list(options.emit), target - absorbing)[0]

    slot, candidate = stored(choose)
    new = stored(lambda: _entries(pack(options.new), candidate))

    # A new line goes after the last, and the last takes the place of one that is absorbed.
    count = walkers.count.astype(jnp.int32)
    old = lines_in(walkers.slots, jnp.stack([slot, jnp.maximum(count - 1, 0)]))
    chosen, written = jnp.where(emitted[None, None], new[None], old)
    table = with_line(walkers.slots, used, jnp.where(emitted, count, slot), written)

    sign = jnp.where(emitted, 1, -1).astype(total.dtype)
    remaining = walkers.count + sign
    # Without lines, a walker sheds the rounding errors of its totals.
    totals = jnp.where(remaining[None] == 0, 0, walkers.totals + sign[None] * chosen)
    blocked = jnp.where(has_room, 0, emitting / (absorbing + emitting))
    move = Move(unpack(dynamics, chosen), emitted, total, blocked, options)
    return Walkers(table, remaining, totals), move
