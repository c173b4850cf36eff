"""Both methods inside a caller's `jit` or `vmap`, where no number is known while tracing.

The sampling is staged out. The little arithmetic between two runs is the host's own, through a
callback, so that it keeps its double precision and its judgement.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.models.base import has_complex_vertex
from polaron_jax.models.one_phonon import one_phonon
from polaron_jax.observables.quasiparticle import population, series
from polaron_jax.observables.quasiparticle.problem import Finding, Problem, order_used
from polaron_jax.observables.quasiparticle.projection import for_population
from polaron_jax.observables.quasiparticle.window import NODES, Search, Window, narrow
from polaron_jax.results.types import Resummed, constant
from polaron_jax.runtime.tally import widen
from polaron_jax.sampling.base import Sampler, Task
from polaron_jax.sampling.choice import training_rounds
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.population.orbitals import Orbitals
from polaron_jax.sampling.population.pilot import pilot
from polaron_jax.sampling.traced import run_whole

Verdict = tuple[list[Resummed], Any, Any]  # the parts, whether they converged, and the order used
_run = jax.jit(run_whole, static_argnums=(0, 2))
_pilot = jax.jit(pilot, static_argnums=0)


def _on_host(function: Callable[..., Any], like: Any, problem: Problem, *arguments: Any) -> Any:
    """`function(problem, *arguments)` in NumPy. Its result has the shapes and types of `like`."""
    request = problem.request

    def call(numbers: Problem, *arguments: Any) -> Any:
        numbers, arguments = widen((numbers, arguments))
        with np.errstate(all="ignore"):
            result = function(numbers._replace(request=request, index=problem.index), *arguments)
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), result, shapes)

    shapes = jax.eval_shape(lambda: jax.tree.map(lambda x: jnp.array(np.asarray(x)), like))
    numbers = problem._replace(request=None)  # type: ignore[arg-type]
    return jax.pure_callback(call, shapes, numbers, *arguments, vmap_method="sequential")


def _verdict(finding: Finding) -> Verdict:
    return finding.parts, not finding.doubts, order_used(finding.parts[0])


def _no_verdict(problem: Problem) -> Verdict:
    return [constant(np.nan, np.nan, problem.request.order // 2)] * 4, False, 0


def by_series(problem: Problem, samples: int) -> Verdict:
    """One loop makes the pilots and the main run, so that the sampler is compiled once."""
    request = problem.request
    sampler = request.sampler("derivatives", NODES)
    pilot_rounds, rounds = (
        -(-n // sampler.samples_per_round) for n in (series.PILOT_SAMPLES, samples)
    )
    like = Search(Window(0.0, 0.0), 0.0), np.zeros(len(NODES)), False, _no_verdict(problem)

    def begin(problem: Problem) -> Any:
        search = series.first_search(problem)
        return search, series.frequencies(problem, search.window), False, _no_verdict(problem)

    def advance(problem: Problem, search: Search, estimate: Estimate, number: Any) -> Any:
        poles = series.poles_of(problem, search.window, estimate)
        if search.found:
            parts = series.resummed(problem, poles)
            return *like[:2], True, _verdict(series.judge(problem, parts, estimate.failures, None))
        search = narrow(search, poles.u[0], request.order)
        over = search.failed or (number == series.PILOTS and not search.found)
        return search, series.frequencies(problem, search.window), over, _no_verdict(problem)

    def run(state: Any) -> Any:
        number, (search, grid, *_) = state
        direction = jnp.where(search.found, problem.direction, 0)
        task = lax.stop_gradient(request.task(grid, series.PURPOSE, number, direction))
        length = jnp.where(search.found, rounds, pilot_rounds)
        estimate, _ = _run(sampler, task, training_rounds(sampler, samples), length)
        return number + 1, _on_host(advance, like, problem, search, estimate, number)

    start = jnp.uint32(1), _on_host(begin, like, problem)
    return lax.while_loop(lambda state: ~state[1][2], run, start)[1][3]


def by_population(
    problem: Problem, sampler: Any, samples: int
) -> tuple[Verdict, Array, tuple[Task, Array]]:
    """With a fixed number of slots. Also returns the sign, and the main run's task and rounds."""

    orbitals, (model, p) = None, problem.request.frozen
    if problem.matrices is not None:
        square = np.eye(model.orbitals) * (1j if has_complex_vertex(model, p) else 1.0)
        like = Orbitals(square[0], square, 0.0, False)
        orbitals = _on_host(for_population, like, problem, one_phonon(model, p))

    def from_start(trapped: Array) -> Any:
        return _pilot(
            sampler.slots, *lax.stop_gradient(population.pilot_input(problem, trapped, orbitals))
        )

    both = lax.map(from_start, jnp.array([False, True]))
    lower = jnp.argmin(jnp.nan_to_num(both[1].energy, nan=np.inf))
    start, found = jax.tree.map(lambda x: x[lower], both)
    other = jax.tree.map(lambda x: x[1 - lower], both[1])
    task = lax.stop_gradient(population.main_task(problem, start))
    rounds = rounds_for(sampler, task, samples)
    estimate, tuning = _run(sampler, task, 0, rounds)

    def conclude(problem: Problem, estimate: Estimate, energy: Any, *pilots: Any) -> Any:
        finding = population.judge(problem, estimate, energy, sampler, list(pilots))
        return _verdict(finding), finding.sign

    arguments = estimate, tuning.settings.energy, found, other
    verdict, sign = _on_host(conclude, (_no_verdict(problem), 0.0), problem, *arguments)
    return verdict, sign, (task, rounds)


def rounds_for(sampler: Sampler, task: Task, samples: int) -> Array:
    return jnp.ceil(float(samples) / sampler.round_samples(task)).astype(jnp.int32)
