"""The field as a sampler. A round projects a fresh population from the guide, for a fixed time.

The growth that resampling takes away is kept, so every sum is an unbiased matrix element
⟨guide| exp(-τH) |guide⟩, however few the walkers are. Rounds are independent.

One round in a few is then replayed with slightly different tables, the *variants*. A replay keeps
every random number and every choice, so its difference from the first pass is a smooth derivative.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Shaped

from polaron_jax.methods.field.tables import Tables
from polaron_jax.methods.field.walk import BARE, SIZE, Choice, advance, begin_walk, drawing_axes
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.base import STREAMS, Sampler, Task, Tuning
from polaron_jax.sampling.batches import Batch, power_of_two
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.resampling import comb, select
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.fusion import stored

STRETCH = 4  # steps between two resamplings
BINS = 8  # of the time, for the sums
MOST_STRETCHES = 32  # in a bin: a projection of 1,024 steps
REPLAY_EVERY = 8  # rounds
_BYTES_IN_CACHE = 1 << 19


class Projection(NamedTuple):
    """What a run starts from."""

    tables: Tables  # with the variants on a first axis
    stretches: np.int32  # in a bin
    replay_every: np.int32 = np.int32(REPLAY_EVERY)


class _Record(NamedTuple):
    choices: Choice  # (steps, walkers)
    parents: Shaped[Array, "stretches walkers"]
    log_shares: Array  # of the parents


@dataclass(frozen=True)
class FieldSampler(Sampler):
    shape: tuple[int, ...]
    most_stretches: int  # that a replay has room for

    def round_samples(self, task: Task) -> Any:
        return self.samples_per_round * STRETCH * BINS * float(task.start.stretches)

    def rounds_per_block(self, task: Task) -> int:
        return 1

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        start, dtype = task.start, task.p.dtype
        key, variants = fold_in(task.key, round, stream), len(start.tables.terms)
        # The streams take turns, except where they run as one batch.
        turn = round if self.parallel else round + stream
        is_replayed = turn % start.replay_every.astype(round.dtype) == 0

        def one_pass(variant: Array, carry: Any) -> Any:
            record, sums = carry
            tables = jax.tree.map(lambda leaf: leaf[variant], start.tables)
            record, found = self._project(tables, start, key, record, variant == 0)
            return record, sums.at[variant].set(found)

        steps = self.most_stretches * STRETCH, self.lanes
        stretches = self.most_stretches, self.lanes
        record = _Record(
            Choice(jnp.zeros(steps, jnp.int32), jnp.zeros(steps, dtype)),
            jnp.zeros(stretches, jnp.int32),
            jnp.zeros(stretches, dtype),
        )
        blank = jnp.zeros((variants, BINS, BARE + start.tables.ket.shape[2]), dtype)
        _, sums = lax.fori_loop(0, jnp.where(is_replayed, variants, 1), one_pass, (record, blank))
        share = is_replayed.astype(dtype)
        size = sums[0, -1, SIZE]
        return state, {"value": sums[0], "variants": share * sums, "square": size * size}, ()

    def _project(
        self, tables: Tables, start: Projection, key: Array, record: _Record, leads: Array
    ) -> tuple[_Record, Array]:
        dtype, shares = tables.decay.dtype, start.tables.shares[0]
        numbers = tables.decay.size + 1 + len(drawing_axes(len(shares), self.shape)), self.lanes

        def one_step(index: Array, carry: Any) -> Any:
            walkers, choices, sums = carry
            u = stored(lambda: uniforms(key, index + 1, numbers, dtype))
            given = Choice(jnp.where(leads, -1, choices.part[index]), choices.chance[index])
            walkers, choice, seen = advance(tables, self.shape, walkers, u, index == 0, given)
            choices = jax.tree.map(lambda all, new: all.at[index].set(new), choices, choice)
            return walkers, choices, sums + seen

        def stretch(index: Array, carry: Any) -> Any:
            walkers, record, sums = carry
            first = walkers, record.choices, jnp.zeros((sums.shape[1], self.lanes), dtype)
            walkers, choices, seen = lax.fori_loop(
                index * STRETCH, (index + 1) * STRETCH, one_step, first
            )
            logs = walkers.log_weight
            weights = jnp.exp(logs - logs.max())
            u = uniforms(fold_in(key, 1), index, (2,), dtype)[0]
            parents = stored(lambda: jnp.where(leads, comb(weights, u), record.parents[index]))
            log_shares = jnp.where(
                leads, jnp.log(weights / weights.mean())[parents], record.log_shares[index]
            )
            walkers = select(walkers, parents)
            return (
                walkers._replace(log_weight=walkers.log_weight - log_shares),
                _Record(
                    choices,
                    record.parents.at[index].set(parents),
                    record.log_shares.at[index].set(log_shares),
                ),
                sums.at[index // start.stretches].add(seen.mean(1)),
            )

        walkers = begin_walk(
            tables, self.shape, uniforms(key, jnp.uint32(0), numbers, dtype), shares
        )
        blank = jnp.zeros((BINS, BARE + len(walkers.wave)), dtype)
        return lax.fori_loop(0, BINS * start.stretches, stretch, (walkers, record, blank))[1:]

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """The replicas are the streams' sums (1 + variants, bins, rows), for `readout`."""
        sums = totals.sums
        replicas = xp.concatenate([sums["value"][:, None], sums["variants"]], 1) / totals.rounds
        effective = sums["value"][:, -1, SIZE].sum() ** 2 / sums["square"].sum()
        failures = {
            "the walkers' weights overflowed": ~xp.isfinite(replicas).all(),
            "a few rounds carry most of the weight; use more chains or samples": effective
            < STREAMS / 3,
        }
        return Estimate(replicas.mean(0), None, replicas, failures)


def nanoseconds(shape: tuple[int, ...], tables: Tables) -> float:
    """Roughly what one core takes for a walker's step, fitted to lattices of 8 to 512 cells."""
    cells, rows = math.prod(shape), tables.ket.shape[2]
    transform = 1.5 + min(cells, 400) / 50
    hopping = 2 * transform if tables.hopping is None else 0.3 * tables.hopping.value.shape[1]
    electron = int(tables.terms[0]) * rows * (hopping + 0.3 * tables.coupling.value.shape[1])
    channels = tables.potential.shape[2] + 2 * tables.rising.shape[2] + tables.bra.shape[2]
    return cells * (electron + channels * (transform + 0.2 * tables.decay.shape[1]))


def choose_field(shape: tuple[int, ...], start: Projection, batch: Batch) -> FieldSampler:
    tables = start.tables
    rows = tables.potential.shape[2] + 3 * tables.bra.shape[2] + 4 * tables.ket.shape[2]
    size = batch.itemsize * math.prod(shape) * rows
    on_cpu = power_of_two(_BYTES_IN_CACHE / size, 32, 256)
    most = max(BINS * int(start.stretches), 64)
    width = batch.width(4 * size + 48 * most, on_cpu, 2**16, f"on {math.prod(shape)} cells")
    width["lanes"] = max(width["lanes"], 2)
    return FieldSampler(**width, shape=shape, most_stretches=most)
