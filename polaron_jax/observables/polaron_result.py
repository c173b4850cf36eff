"""From a method's `Finding` to the `Quasiparticle` that users get."""

import math
import time
import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import ConvergenceWarning
from polaron_jax.methods.finding import Finding
from polaron_jax.methods.gradient import Slope, with_gradients
from polaron_jax.methods.problem import Problem
from polaron_jax.models.curvature import MASS_ERROR
from polaron_jax.observables.assembly import precision_notes
from polaron_jax.results.types import SIMPLER_THEORIES, Quasiparticle, Resummed, constant
from polaron_jax.runtime.request import Request


def as_result(problem: Problem, finding: Finding, request: Request) -> Quasiparticle:
    """`request` is the problem's, with its tangents."""
    result = _numbers(problem, finding)
    if not request.staged:
        result = _with_words(result, problem, finding)
    if request.traced:
        lacking = [Slope(f"there is no polaron to differentiate: {''.join(result.warnings[:1])}")]
        slopes = finding.slopes(request) if finding.slopes else 2 * lacking
        physics = request.hamiltonian, request.momentum
        result = with_gradients(replace(result, origin=None), physics, *slopes)
    return _in_users_units(result, request)


def _numbers(problem: Problem, finding: Finding) -> Quasiparticle:
    request, verdict = problem.request, finding.verdict
    xp = jnp if request.staged else np
    energy, weight, mass, phonons = verdict.parts
    is_undefined = problem.kink | (verdict.band.curvature == 0)
    mass = replace(mass, mean=mass.mean * xp.where(is_undefined, np.nan, 1.0))
    if request.hamiltonian.rough:
        mass = replace(mass, truncation=mass.truncation + MASS_ERROR * abs(mass.mean - 1))
    return Quasiparticle(
        energy,
        weight,
        mass,
        verdict.converged,
        p=request.p,
        direction=problem.direction,
        bare_energy=verdict.band.energy,
        threshold=problem.threshold,
        order=request.order,
        orders=tuple(range(2, request.order + 1, 2)),
        order_used=verdict.order_used,
        samples=finding.outcome.samples if finding.outcome else 0,
        phonons=phonons,
        method=finding.method,
        bound=xp.fmin(1.0 * problem.coherent.bound, finding.bound),
        sign=verdict.sign,
        band=problem.index,
        bare_curvature=verdict.band.curvature,
        sizes=finding.sizes,
    )


def _with_words(result: Quasiparticle, problem: Problem, finding: Finding) -> Quasiparticle:
    """And with all else that only the host knows: the times and the origin."""
    request, outcome, where = problem.request, finding.outcome, problem.where
    doubts = [*filter(None, [outcome and outcome.shortfall]), *finding.verdict.doubts]
    messages = [f"the quasiparticle at {where} has not converged: {doubt}" for doubt in doubts]
    if not doubts and not np.isfinite(result.mass.mean):
        shape = "has a kink there, or is straight" if problem.kink else "is flat"
        messages.append(f"the mass at {where} is undefined, since the band {shape}")
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    seconds, fresh = (outcome.sampling_seconds, outcome.fresh_seconds) if outcome else (0.0, 0.0)
    messages += precision_notes(request, result.energy.error, result.energy.rounding, seconds)
    # A mass is the inverse of a curvature, so its error means nothing until that is resolved.
    if outcome and outcome.interrupted and not 3 * result.mass.error < abs(result.mass.mean):
        result = replace(result, mass=constant(math.nan, math.nan, len(result.orders)))
    return replace(
        _with_simpler_theories(result, request) if problem.is_at_edge else result,
        converged=not doubts,
        bound=float(result.bound),
        sampling_seconds=seconds,
        setup_seconds=time.perf_counter() - request.started - fresh,
        warnings=(*messages, *request.notes),
        origin=request.origin(),
    )


def _with_simpler_theories(result: Quasiparticle, request: Request) -> Quasiparticle:
    """Those that users compare with."""
    preview = request.preview
    if shape := preview.lattice.sites:
        shift = preview.lattice.second_order(shape)
    else:
        shift = float(preview.one_phonon.second_order().energy.sum())
    return replace(result, second_order=shift, adiabatic=float(preview.adiabatic.energy))


def _in_users_units(result: Quasiparticle, request: Request) -> Quasiparticle:
    units, energy = request.units, result.energy
    levels = {
        name: units.outward(getattr(energy, name)) for name in ("mean", "by_order", "replicas")
    }
    spreads = {name: units.unit * x for name, x in vars(energy).items() if name not in levels}
    if request.traced:  # adding the zero rounds, and here not in double precision
        lost = float(np.finfo(request.dtype).eps) * abs(units.zero)
        spreads.update({name: jnp.hypot(spreads[name], lost) for name in ("error", "rounding")})
    given = {
        x: getattr(result, x) for x in ("bare_energy", "threshold", "bound", *SIMPLER_THEORIES)
    }
    others = {name: units.outward(x) for name, x in given.items() if x is not None}
    others["bare_curvature"] = units.unit * result.bare_curvature
    return replace(result, energy=Resummed(**levels, **spreads), **others)
