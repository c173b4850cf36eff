"""The quasiparticle under a caller's `jit`, `vmap` or `grad`."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from polaron_jax.models.units import Units
from polaron_jax.observables.quasiparticle import gradient, staged
from polaron_jax.observables.quasiparticle.population import sampler_for, slots_for
from polaron_jax.observables.quasiparticle.problem import Finding, Problem, assemble
from polaron_jax.observables.quasiparticle.window import NODES
from polaron_jax.observables.request import Request
from polaron_jax.results.types import Quasiparticle
from polaron_jax.sampling.choice import (
    default_samples,
    default_steps,
)
from polaron_jax.sampling.population.evolution import has_signs

_UNKNOWN_SIGN = 0.2
_PURPOSE = 7  # of a gradient's random numbers, after those of both methods
_MOST_GRADIENT_SAMPLES = 1 << 24  # of the series, whose value may have had a budget in seconds


def when_staged(
    problem: Problem, samples: int | None, method: str, phonons: float
) -> Quasiparticle:
    request = problem.request
    if method == "series":
        samples = samples or default_samples(
            request.sampler("derivatives", NODES), len(NODES), request.ready.orbitals
        )
        parts, converged, used = staged.by_series(problem, samples)
        result = assemble(problem, Finding(method, parts, [], None), converged, used, samples)
        return _with_series_gradient(request, result, samples)
    sampler = sampler_for(
        problem, slots_for(phonons), _UNKNOWN_SIGN if has_signs(request.ready) else 1
    )
    samples = samples or default_steps(sampler.slots, request.ready.dim, request.ready.orbitals)
    (parts, converged, used), sign, run = staged.by_population(problem, sampler, samples)
    result = assemble(problem, Finding(method, parts, [], None, sign), converged, used, samples)
    return _with_population_gradient(request, result, sampler, run)


def differentiable(request: Request, result: Quasiparticle, finding: Finding) -> Quasiparticle:
    """For `grad` alone: the host has found `result`, and `request` carries the tangents."""
    result = dataclasses.replace(result, origin=None)
    if finding.run:
        sampler, task = finding.run
        run = task, staged.rounds_for(sampler, task, result.samples)
        return _with_population_gradient(request, result, sampler, run)
    if result.samples:
        return _with_series_gradient(request, result, min(result.samples, _MOST_GRADIENT_SAMPLES))
    rule: Any = (
        partial(gradient.of_free_electron, result.band) if result.converged else gradient.undefined
    )
    return gradient.with_gradient(
        result, (request.ready, request.momentum), rule, (), forward=False
    )


def _with_series_gradient(request: Request, result: Quasiparticle, samples: int) -> Quasiparticle:
    pole = jnp.asarray(result.energy.mean, request.dtype)[None]
    task = lax.stop_gradient(request.task(pole, _PURPOSE)._replace(units=Units()))
    rule = partial(gradient.of_series, request.sampler("frequency", pole), samples, result.band)
    fixed = task, result.weight.mean, result.order_used
    return gradient.with_gradient(
        result, (request.ready, request.momentum), rule, fixed, forward=False
    )


def _with_population_gradient(
    request: Request, result: Quasiparticle, sampler: Any, run: Any
) -> Quasiparticle:
    rule = partial(gradient.of_population, sampler)
    return gradient.with_gradient(
        result, (request.ready, request.momentum), rule, run, forward=True
    )
