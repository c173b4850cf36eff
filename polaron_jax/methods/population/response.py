"""The gradient of the population's energy, from a run that also follows the model's tangents."""

from dataclasses import replace
from functools import partial

import jax
from jax import Array

from polaron_jax.arrays import Count
from polaron_jax.methods.gradient import Change, Physics, Slope, Slopes, only_energy
from polaron_jax.methods.population.estimator import by_channel
from polaron_jax.methods.population.sampler import PopulationSampler
from polaron_jax.sampling.base import Task
from polaron_jax.sampling.whole_run import run_whole


def slopes_of(sampler: PopulationSampler, task: Task, rounds: Count) -> Slopes:
    def of_energy(change: Change, run: tuple[Task, Count]) -> Array:
        return (change.jacobian(partial(_response, sampler, *run)) * change.steps).sum()

    return Slope(of_energy, (task, rounds)), only_energy("the population")


@partial(jax.jit, static_argnums=0)
def _response(sampler: PopulationSampler, task: Task, rounds: Count, physics: Physics) -> Array:
    """It has the energy's gradient, by the Hellmann-Feynman theorem."""
    task = task._replace(model=physics[0], p=physics[1])
    estimate, *_ = run_whole(replace(sampler, responds=True), task, 0, rounds)
    return by_channel(estimate.mean).response[-1]
