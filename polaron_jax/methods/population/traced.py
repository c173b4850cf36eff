"""The population under a caller's `jit`, `vmap` or `grad`."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.methods.gradient import Change, Physics, Slope, only_energy
from polaron_jax.methods.lags import error_over_useful
from polaron_jax.methods.population import pole
from polaron_jax.methods.population.estimator import by_channel
from polaron_jax.methods.population.evolution import has_signs
from polaron_jax.methods.population.orbitals import Orbitals, has_outline, orbitals_for
from polaron_jax.methods.population.pilot import PilotReport, pilot
from polaron_jax.methods.population.sampler import PopulationSampler, Trial, default_steps
from polaron_jax.methods.population.starts import pilot_input, pilot_shape, slots_for
from polaron_jax.methods.problem import Finding, Problem
from polaron_jax.methods.staging import (
    Options,
    Staged,
    Verdict,
    no_verdict,
    on_host,
    run_staged,
    verdict_of,
)
from polaron_jax.models.base import has_complex_vertex
from polaron_jax.probing.one_phonon import one_phonon
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Sampler, Task
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.traced import run_whole

_UNKNOWN_SIGN = 0.2  # assumed for the number of walkers, where no pilot can be asked first
_MOST_GROWTH, _MARGIN = 8.0, 2  # of a run over the last; and the factor that allows for its noise

_pilot = jax.jit(pilot, static_argnums=0)


class _Attempt(NamedTuple):
    verdict: Verdict
    rounds: Array
    growth: Array  # of the next run: one at first, and zero if this one is enough


def when_staged(problem: Problem, options: Options) -> Staged:
    model, phonons = problem.request.hamiltonian, options.max_phonons
    assumed = _UNKNOWN_SIGN if has_signs(model) else 1
    sampler = pole.population_for(problem, slots_for(phonons), assumed)
    most = options.samples or sampler.widening * default_steps(phonons, model.dim, model.orbitals)
    fewest = options.samples or sampler.widening * pole.SHORTEST_DEFAULT
    verdict, (task, rounds) = _run_all(problem, sampler, fewest, most)
    is_too_short = pole.has_rare_returns(problem) and most < pole.SHORTEST_DEFAULT
    verdict = verdict._replace(converged=verdict.converged & (not is_too_short))
    samples = options.samples or rounds * sampler.round_samples(task)
    return Staged("population", verdict, samples, *_slopes(sampler, (task, rounds)))


def slopes(request: Request, result: Quasiparticle, finding: Finding) -> tuple[Slope, Slope]:
    sampler, task = finding.run
    return _slopes(sampler, (task, _rounds(sampler, task, result.samples)))


def _slopes(sampler: PopulationSampler, run: tuple[Task, Array]) -> tuple[Slope, Slope]:
    def of_energy(change: Change, run: tuple[Task, Array]) -> Array:
        return (change.jacobian(partial(_response, sampler, run)) * change.steps).sum()

    return Slope(of_energy, run), only_energy("the population")


def _run_all(
    problem: Problem, sampler: Any, fewest: int, most: int
) -> tuple[Verdict, tuple[Task, Array]]:
    """With a fixed number of slots. Also returns the main run's task and rounds.

    A staged run cannot go on, so it is begun again, as long as the last one's errors ask for.
    """
    orbitals, (model, p) = None, problem.request.frozen
    if has_outline(model):
        square = np.eye(model.orbitals) * (1j if has_complex_vertex(model, p) else 1.0)
        like = Orbitals(square[0], square, 0.0, False)
        orbitals = on_host(orbitals_for, like, problem, one_phonon(model, p))

    def from_start(trapped: Array) -> Any:
        return _pilot(
            pilot_shape(problem.request, sampler.slots),
            *lax.stop_gradient(pilot_input(problem, trapped, orbitals)),
        )

    starts, reports = lax.map(from_start, jnp.array([False, True]))
    lower = jnp.argmin(jnp.nan_to_num(reports.energy, nan=np.inf))
    start, found = jax.tree.map(lambda x: x[lower], (starts, reports))
    other = jax.tree.map(lambda x: x[1 - lower], reports)
    task = lax.stop_gradient(pole.main_task(problem, start))
    longest = _rounds(sampler, task, most)

    def conclude(
        problem: Problem, estimate: Estimate, trial: Trial, *pilots: PilotReport
    ) -> tuple[Verdict, float]:
        problem = pole.following(problem, trial.orbitals)
        finding = pole.judge(problem, estimate, float(trial.energy), sampler, list(pilots))
        excess = error_over_useful(finding.parts, problem, float(trial.scales.phonon))
        growth = min(excess, _MOST_GROWTH**0.5) ** 2  # an unresolved mass has no finite excess
        return verdict_of(finding), _MOST_GROWTH if finding.doubts else growth

    def longer(last: _Attempt) -> _Attempt:
        rounds = jnp.ceil(jnp.minimum(last.rounds * last.growth, longest)).astype(jnp.int32)
        estimate, tuning = run_staged(sampler, task, 0, rounds)
        like = no_verdict(problem), 0.0
        verdict, lack = on_host(conclude, like, problem, estimate, tuning.settings, found, other)
        return _Attempt(verdict, rounds, jnp.where(lack > 1, _MARGIN * lack, 0))

    def goes_on(last: _Attempt) -> Array:
        return (last.growth == 1) | (last.growth > 1) & (last.rounds < longest)

    blank = jax.tree.map(lambda x: jnp.array(np.asarray(x)), no_verdict(problem))
    first = _Attempt(blank, _rounds(sampler, task, fewest), jnp.ones((), task.p.dtype))
    verdict, rounds, _ = lax.while_loop(goes_on, longer, first)
    return verdict, (task, rounds)


def _rounds(sampler: Sampler, task: Task, samples: int) -> Array:
    return jnp.ceil(float(samples) / sampler.round_samples(task)).astype(jnp.int32)


@partial(jax.jit, static_argnums=0)
def _response(sampler: PopulationSampler, run: tuple[Task, Array], physics: Physics) -> Array:
    """It has the energy's gradient, by the Hellmann-Feynman theorem."""
    (model, p), (task, rounds) = physics, run
    estimate, _ = run_whole(
        replace(sampler, responds=True), task._replace(model=model, p=p), 0, rounds
    )
    return by_channel(estimate.mean).response[-1]
