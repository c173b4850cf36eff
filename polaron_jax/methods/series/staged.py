"""The series under a caller's `jit`, `vmap` or `grad`.

The search for the pole is one `while_loop` here, where `pole.py` has a loop on the host. They share
every decision. Only the host's loop can save, resume, show progress and stop at an accuracy.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.methods.gradient import Physics, in_band, with_gradient
from polaron_jax.methods.problem import Finding, Problem, assemble
from polaron_jax.methods.series import pole
from polaron_jax.methods.series.choice import sampler_for
from polaron_jax.methods.series.pade import from_fraction, to_fraction
from polaron_jax.methods.series.window import NODES, Search, Window, narrow
from polaron_jax.methods.staging import Verdict, no_verdict, on_host, run_staged, verdict_of
from polaron_jax.probing.units import Units
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Sampler
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.traced import run_traced

_GRADIENT_PURPOSE = 7  # of its random numbers, after those of the series and the population
_MOST_GRADIENT_SAMPLES = 1 << 24  # the value may have had a budget in seconds


def when_staged(problem: Problem, samples: int | None, max_phonons: float) -> Quasiparticle:
    request = problem.request
    sampler = sampler_for(request, "derivatives", NODES)
    samples = samples or sampler.default_samples(len(NODES), request.ready.orbitals)
    parts, converged, used, band = _search(problem, sampler, samples)
    result = assemble(
        problem, Finding("series", parts, [], None, band=band), converged, used, samples
    )
    return _with_gradient(request, result, samples)


def differentiable(request: Request, result: Quasiparticle, finding: Finding) -> Quasiparticle:
    return _with_gradient(request, result, min(result.samples, _MOST_GRADIENT_SAMPLES))


def _search(problem: Problem, sampler: Sampler, samples: int) -> Verdict:
    """One loop makes the pilots and the main run, so that the sampler is compiled once."""
    request = problem.request
    pilot_rounds, rounds = (
        -(-n // sampler.samples_per_round) for n in (pole.PILOT_SAMPLES, samples)
    )
    like = Search(Window(0.0, 0.0), 0.0), np.zeros(len(NODES)), False, no_verdict(problem)

    def begin(problem: Problem) -> Any:
        search = pole.first_search(problem)
        return search, pole.frequencies(problem, search.window), False, no_verdict(problem)

    def advance(problem: Problem, search: Search, estimate: Estimate, number: Any) -> Any:
        poles = pole.poles_of(problem, search.window, estimate)
        if search.found:
            parts = pole.resummed(problem, poles)
            return (
                *like[:2],
                True,
                verdict_of(
                    pole.judge(problem._replace(band=poles.band), parts, estimate.failures, None)
                ),
            )
        search = narrow(search, poles.u[0], request.order)
        over = search.failed or (number == pole.PILOTS and not search.found)
        return search, pole.frequencies(problem, search.window), over, no_verdict(problem)

    def run(state: Any) -> Any:
        number, (search, grid, *_) = state
        direction = jnp.where(search.found, problem.step, 0)
        task = lax.stop_gradient(request.task(grid, pole.PURPOSE, number, direction))
        length = jnp.where(search.found, rounds, pilot_rounds)
        estimate, _ = run_staged(sampler, task, sampler.training_rounds(samples), length)
        return number + 1, on_host(advance, like, problem, search, estimate, number)

    start = jnp.uint32(1), on_host(begin, like, problem)
    return lax.while_loop(lambda state: ~state[1][2], run, start)[1][3]


def _with_gradient(request: Request, result: Quasiparticle, samples: int) -> Quasiparticle:
    energy = jnp.asarray(result.energy.mean, request.dtype)[None]
    task = lax.stop_gradient(request.task(energy, _GRADIENT_PURPOSE)._replace(units=Units()))
    rule = partial(_stand_in, sampler_for(request, "frequency", energy), samples, result.band)
    fixed = task, result.weight.mean, result.order_used
    return with_gradient(result, (request.ready, request.momentum), rule, fixed, forward=False)


def _stand_in(sampler: Sampler, samples: int, band: int, physics: Physics, fixed: Any) -> Array:
    """Dyson's equation gives dE = Z d(ε + Σ), with Σ taken at the pole."""
    (model, p), (task, weight, order_used) = physics, fixed
    rounds = -(-samples // sampler.samples_per_round)
    task = task._replace(model=model, p=p)
    terms = run_traced(sampler, task, sampler.training_rounds(samples), rounds).mean[0]
    bare = model.electron(p)

    def resummed(terms: Array) -> Array:
        fraction = enumerate(to_fraction(list(terms)))
        return from_fraction([jnp.where(2 * i < order_used, a, 0) for i, a in fraction])

    if model.orbitals > 1:
        whole = bare + terms.sum(0)
        weights = jax.grad(resummed)(jax.lax.stop_gradient(in_band(band, whole, terms)))
        whole = bare + (weights[:, None, None] * terms).sum(0)
        bare, terms = in_band(band, whole, bare), in_band(band, whole, terms)
    return weight * (bare + resummed(terms))
