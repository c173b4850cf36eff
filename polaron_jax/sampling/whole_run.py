"""A whole run, warm-up included, as one pure function for a caller's `jit`, `vmap` or `grad`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from polaron_jax.arrays import Count, Flag, Tree
from polaron_jax.sampling.base import (
    EPOCH,
    STREAMS,
    WARM_UP_EPOCH,
    Clock,
    Sampler,
    Task,
    Tuning,
    begin,
    learn,
    run_round,
)
from polaron_jax.sampling.estimates import Estimate, Sums, Totals


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(reason: str, task: Task) -> Task:
    return task


@_without_gradient.defjvp
def _refuse(reason: str, primals: Tree, tangents: Tree) -> Tree:
    raise TypeError(reason)


class _Progress(NamedTuple):
    states: Tree
    total: Sums
    lost: Sums  # by rounding. Without Kahan's summation, float32 totals stall.
    early: Sums  # the total halfway


def run_whole(
    sampler: Sampler, task: Task, training: int, rounds: Count, is_over: Partial | None = None
) -> tuple[Estimate, Tuning, Count]:
    """It also gives its rounds, which are fewer if at some doubling `is_over` holds for all three.

    Unless their number is fixed, only forward-mode derivatives work.
    """
    if sampler.no_gradient:
        task = _without_gradient(sampler.no_gradient, task)
    streams = jnp.arange(STREAMS, dtype=jnp.uint32)
    # The integral does not depend on the proposal, so its gradient must not either.
    fixed = lax.stop_gradient(task)
    warming = task if sampler.remembers_warm_up else fixed

    def warm_up(carry: Tree, index: Array) -> Tree:
        tuning, states = carry
        clock = Clock(WARM_UP_EPOCH, index)
        states, sums, draws = run_round(sampler, warming, tuning, states, streams, clock)
        sums = lax.stop_gradient(sums)
        return (learn(sampler, fixed, tuning, sums, draws, index, training), states), sums

    steps = jnp.arange(sampler.warm_up_rounds(training), dtype=jnp.int32)
    (tuning, states), sums = lax.scan(warm_up, begin(sampler, fixed), steps)

    def sample(index: Array, before: _Progress) -> _Progress:
        clock = Clock(index // EPOCH, index % EPOCH)
        states, sums, _ = run_round(sampler, task, tuning, before.states, streams, clock)
        term = jax.tree.map(jnp.subtract, sums, before.lost)
        total = jax.tree.map(jnp.add, before.total, term)
        lost = jax.tree.map(lambda new, old, term: (new - old) - term, total, before.total, term)
        early = jax.tree.map(partial(jnp.where, index < rounds // 2), total, before.early)
        return _Progress(states, total, *lax.stop_gradient((lost, early)))

    def found(done: Count, so_far: _Progress) -> tuple[Estimate, Tuning, Count]:
        early = Totals(done // 2, so_far.early) if isinstance(done, int) and done > 1 else None
        eps = float(jnp.finfo(task.p.dtype).eps)
        return (
            sampler.estimate(task, tuning, Totals(done, so_far.total), early, eps, jnp),
            tuning,
            done,
        )

    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), sums)
    start = _Progress(states, zero, zero, zero)
    if is_over is None:
        return found(rounds, lax.fori_loop(0, rounds, sample, start))

    def double(carry: tuple[Flag, Array, _Progress]) -> tuple[Flag, Array, _Progress]:
        _, done, so_far = carry
        end = jnp.clip(2 * done, 1, rounds)
        so_far = lax.fori_loop(done, end, sample, so_far)
        return (end < rounds) & ~is_over(*found(end, so_far)), end, so_far

    first: tuple[Flag, Array, _Progress] = True, jnp.int32(0), start
    return found(*lax.while_loop(lambda carry: carry[0], double, first)[1:])


@partial(jax.jit, static_argnums=(0, 2))
def run_traced(sampler: Sampler, task: Task, samples: int) -> Estimate:
    """Of a fixed length, and so with reverse-mode derivatives."""
    rounds = -(-samples // sampler.samples_per_round)
    return run_whole(sampler, task, sampler.training_rounds(samples), rounds)[0]
