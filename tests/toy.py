"""The simplest sampler: the mean of uniform numbers."""

from dataclasses import dataclass

from polaron_jax.randomness import fold_in
from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.base import Sampler
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.streams import uniforms


@dataclass(frozen=True)
class Uniforms(Sampler):
    def step(self, task, tuning, state, stream, round):
        u = uniforms(fold_in(task.key, round, stream), 0, (self.lanes,), task.p.dtype)
        return state, {"value": u.mean()}, ()

    def estimate(self, task, tuning, totals, early, eps, xp):
        replicas = totals.sums["value"] / totals.rounds
        return Estimate(replicas.mean(), standard_error(replicas, 0), replicas, {})
