"""A whole run, warm-up included, as one pure function for a caller's `jit`, `vmap` or `grad`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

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
from polaron_jax.sampling.estimates import Estimate, Totals


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(reason: str, task: Task) -> Task:
    return task


@_without_gradient.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(reason)


def run_whole(
    sampler: Sampler, task: Task, training: int, rounds: int | Array
) -> tuple[Estimate, Tuning]:
    """With a traced number of `rounds`, only forward-mode derivatives work."""
    if sampler.no_gradient:
        task = _without_gradient(sampler.no_gradient, task)
    streams = jnp.arange(STREAMS, dtype=jnp.uint32)
    # The integral does not depend on the proposal, so its gradient must not either.
    fixed = lax.stop_gradient(task)
    warming = task if sampler.remembers_warm_up else fixed

    def warm_up(carry: Any, index: Array) -> Any:
        tuning, states = carry
        clock = Clock(WARM_UP_EPOCH, index)
        states, sums, draws = run_round(sampler, warming, tuning, states, streams, clock)
        sums = lax.stop_gradient(sums)
        return (learn(sampler, fixed, tuning, sums, draws, index, training), states), sums

    steps = jnp.arange(sampler.warm_up_rounds(training), dtype=jnp.int32)
    (tuning, states), sums = lax.scan(warm_up, begin(sampler, fixed), steps)

    def sample(index: Array, carry: Any) -> Any:
        states, total, lost, early = carry
        clock = Clock(index // EPOCH, index % EPOCH)
        states, sums, _ = run_round(sampler, task, tuning, states, streams, clock)
        # Kahan's summation, without which float32 totals stall.
        term = jax.tree.map(jnp.subtract, sums, lost)
        grown = jax.tree.map(jnp.add, total, term)
        lost = jax.tree.map(lambda new, old, term: (new - old) - term, grown, total, term)
        early = jax.tree.map(partial(jnp.where, index < rounds // 2), grown, early)
        return states, grown, lax.stop_gradient(lost), lax.stop_gradient(early)

    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), sums)
    _, total, _, early = lax.fori_loop(0, rounds, sample, (states, zero, zero, zero))
    first_half = Totals(rounds // 2, early) if isinstance(rounds, int) and rounds > 1 else None
    eps = float(jnp.finfo(task.p.dtype).eps)
    return sampler.estimate(task, tuning, Totals(rounds, total), first_half, eps, jnp), tuning


@partial(jax.jit, static_argnums=(0, 2, 3))
def run_traced(sampler: Sampler, task: Task, training: int, rounds: int) -> Estimate:
    return run_whole(sampler, task, training, rounds)[0]
