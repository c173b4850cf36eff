"""The series under a caller's `jit` or `vmap`.

The search for the pole is one `while_loop` here, where `pole.py` has a loop on the host. They share
every decision. Only the host's loop can save, resume, show progress and stop at an accuracy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Numbers
from polaron_jax.methods.gradient import Slope
from polaron_jax.methods.problem import Finding, Problem
from polaron_jax.methods.series import pole
from polaron_jax.methods.series.choice import sampler_for
from polaron_jax.methods.series.slopes import slopes_at
from polaron_jax.methods.series.window import NODES, Search, Window, narrow
from polaron_jax.methods.staging import (
    Options,
    Staged,
    Verdict,
    no_verdict,
    on_host,
    run_staged,
    verdict_of,
)
from polaron_jax.randomness import Purpose
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Sampler
from polaron_jax.sampling.estimates import Estimate

_MOST_GRADIENT_SAMPLES = 1 << 24  # the value may have had a budget in seconds


class _State(NamedTuple):
    search: Search
    grid: Numbers | None  # the next run's frequencies
    is_over: Any
    verdict: Verdict


def when_staged(problem: Problem, options: Options, is_skipped: bool = False) -> Staged:
    request = problem.request
    sampler = sampler_for(request, "derivatives", NODES)
    samples = options.samples or sampler.default_samples(len(NODES), request.hamiltonian.orbitals)
    search, _, _, verdict = _search(problem, sampler, samples, is_skipped)
    found = slopes_at(request, problem, search.window, verdict.parts, verdict.order_used, samples)
    return Staged("series", verdict, samples, *found)


def slopes(request: Request, result: Quasiparticle, finding: Finding) -> tuple[Slope, Slope]:
    samples = min(result.samples, _MOST_GRADIENT_SAMPLES)
    return slopes_at(request, *finding.run, finding.parts, result.order_used, samples)  # type: ignore[call-arg]


def _search(problem: Problem, sampler: Sampler, samples: int, is_skipped: bool) -> _State:
    """One loop makes the pilots and the main run, so that the sampler is compiled once."""
    request = problem.request
    pilot_rounds, rounds = (
        -(-n // sampler.samples_per_round) for n in (pole.PILOT_SAMPLES, samples)
    )
    like = _State(Search(Window(0.0, 0.0), 0.0), np.zeros(len(NODES)), False, no_verdict(problem))

    def towards(problem: Problem, search: Search, is_over: bool) -> _State:
        return _State(search, pole.frequencies(problem, search.window), is_over, like.verdict)

    def begin(problem: Problem, is_skipped: bool) -> _State:
        return towards(problem, pole.first_search(problem), is_skipped)

    def advance(problem: Problem, search: Search, estimate: Estimate, number: int) -> _State:
        poles = pole.poles_of(problem, search.window, estimate)
        if search.found:
            parts = pole.resummed(problem, poles)
            finding = pole.judge(problem._replace(band=poles.band), parts, estimate.failures, None)
            return _State(search, like.grid, True, verdict_of(finding))
        search = narrow(search, poles.u[0], request.order)
        return towards(
            problem, search, search.failed or (number == pole.PILOTS and not search.found)
        )

    def run(carry: tuple[Any, _State]) -> tuple[Any, _State]:
        number, (search, grid, _, _) = carry
        direction = jnp.where(search.found, problem.step, 0)
        task = lax.stop_gradient(request.task(grid, Purpose.SERIES, number, direction))
        length = jnp.where(search.found, rounds, pilot_rounds)
        estimate, _ = run_staged(sampler, task, sampler.training_rounds(samples), length)
        return number + 1, on_host(advance, like, problem, search, estimate, number)

    def goes_on(carry: tuple[Any, _State]) -> Array:
        _, state = carry
        return ~state.is_over

    _, last = lax.while_loop(
        goes_on, run, (jnp.uint32(1), on_host(begin, like, problem, is_skipped))
    )
    return last
