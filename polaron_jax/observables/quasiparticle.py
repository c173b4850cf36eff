"""The polaron's energy, weight, mass and phonon number at one momentum."""

import dataclasses
import math
import os
import warnings
from functools import partial
from typing import Any

from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import ConvergenceWarning, InputError, check_integer, check_positive
from polaron_jax.methods.gradient import of_free_electron, undefined, with_gradient
from polaron_jax.methods.problem import Finding, Problem, conclude, in_users_units, pose, with_bound
from polaron_jax.models.base import Model
from polaron_jax.observables.assembly import precision_notes
from polaron_jax.observables.choice import METHODS, anticipate, find, method_module
from polaron_jax.probing.extent import second_order
from polaron_jax.results.types import Quasiparticle, constant
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.session import Interrupted, library_session

DEFAULT_ORDER = 12


def quasiparticle(
    key: Any,
    model: Model,
    p: ArrayLike,
    order: int | None = None,
    samples: int | None = None,
    *,
    method: str | None = None,
    band: int = 0,
    seconds: float | None = None,
    rel_error: float | None = None,
    direction: ArrayLike | None = None,
    max_phonons: float = 10,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Quasiparticle:
    """The polaron's energy, weight, mass and phonon number at the momentum p.

    `method` is "series", resummed from the orders up to `order`, or for all orders "population"
    or, on a lattice, "field".
    With neither `method` nor `order` the library chooses, and under `jit` or `vmap` it takes the
    series; a population there has room for `max_phonons`.

    With several orbitals, `band` counts the poles from below.
    The mass is taken along `direction`: by default that of p, or the first axis at p = 0.
    `rel_error` refers to the energy, which is also differentiable. The other arguments are those
    of `sigma_tau`.
    """
    if method is not None and method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if method not in (None, "series") and order is not None:
        raise InputError(f"order does not apply to method {method!r}, which sums all orders")
    method = "series" if order is not None else method
    check_positive("max_phonons", max_phonons)
    budget = Budget(samples, seconds, rel_error)
    if order is None:  # a matrix's high orders take longer than a population
        order = (
            8
            if method is None
            and not band
            and max(getattr(model, name, 1) for name in ("orbitals", "cost")) > 1
            else DEFAULT_ORDER
        )
    request = Request(key, model, p, order, chains=chains, checkpoint=checkpoint, for_mass=True)
    if check_integer("band", band, 0, limits.ORBITALS) >= model.orbitals:
        raise InputError(f"band counts from 0, and the model has {model.orbitals}; not {band}")
    if band and method not in (None, "series"):
        raise InputError(f"method {method!r} finds only the lowest pole; for band, use the series")
    if request.staged:
        budget.check_traceable(checkpoint)
        problem = with_bound(pose(request, direction, band))
        result = method_module(method or "series", "staged").when_staged(
            problem, budget.samples, max_phonons
        )
        return in_users_units(result, request)
    known = request.without_tangents() if request.traced else request
    problem = pose(known, direction, band)
    identity = known.identity(observable="quasiparticle", direction=problem.direction.tolist())
    with library_session(
        checkpoint, {**identity, "method": method, "band": band}, progress
    ) as session:
        anticipate(problem, session, method)
        with session.stage(f"coherent state, {problem.where}"):
            problem = with_bound(problem)
        finding = find(problem, session, budget, method)
        result = _with_rungs(conclude(problem, finding), problem)
        for message in result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        notes = precision_notes(
            request, result.energy.error, result.energy.rounding, result.sampling_seconds
        )
        result = dataclasses.replace(result, warnings=(*result.warnings, *notes, *request.notes))
        if finding.outcome and finding.outcome.interrupted:
            raise Interrupted(in_users_units(_cut_short(result), known))
    if request.traced:
        result = _differentiable(request, result, finding)
    return in_users_units(result, request)


def _cut_short(result: Quasiparticle) -> Quasiparticle:
    """A mass is the inverse of a curvature, so its error means nothing until that is resolved."""
    if 3 * result.mass.error < abs(result.mass.mean):
        return result
    return dataclasses.replace(result, mass=constant(math.nan, math.nan, len(result.orders)))


def _with_rungs(result: Quasiparticle, problem: Problem) -> Quasiparticle:
    """At a crystal's edge, the simpler theories that its users compare with."""
    request = problem.request
    if not problem.is_at_crystals_edge:
        return result
    shape, limit = request.lattices.own, request.adiabatic
    shift = request.lattices.second_order(shape) if shape else second_order(request.one_phonon)
    return dataclasses.replace(result, second_order=shift, adiabatic=float(limit.energy))


def _differentiable(request: Request, result: Quasiparticle, finding: Finding) -> Quasiparticle:
    """For `grad` alone: the host has found `result`, and `request` carries the tangents."""
    result = dataclasses.replace(result, origin=None)
    if result.samples:
        return method_module(finding.method, "staged").differentiable(request, result, finding)
    rule: Any = partial(of_free_electron, result.band) if result.converged else undefined
    return with_gradient(result, (request.ready, request.momentum), rule, (), forward=False)
