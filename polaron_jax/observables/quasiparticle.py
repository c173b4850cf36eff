"""The polaron's energy, weight, mass and phonon number at one momentum."""

import dataclasses
import math
import os
import warnings
from importlib import import_module
from typing import Any

from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import (
    ConvergenceWarning,
    InputError,
    as_path,
    check_integer,
    check_positive,
)
from polaron_jax.methods.gradient import Slope, of_free_electron, with_gradients
from polaron_jax.methods.problem import (
    Finding,
    Problem,
    assemble,
    conclude,
    in_users_units,
    pose,
    with_bound,
)
from polaron_jax.methods.staging import Options
from polaron_jax.models.base import Model
from polaron_jax.models.user import as_written
from polaron_jax.observables.assembly import precision_notes
from polaron_jax.observables.choice import anticipate, find
from polaron_jax.observables.table import named, objection
from polaron_jax.probing.lowering import check_model
from polaron_jax.results.types import Quasiparticle, constant
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.session import Interrupted, current_session, library_session
from polaron_jax.xla.precision import all_digits

DEFAULT_ORDER, _COSTLY_ORDER = 12, 8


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
    sizes: Any = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Quasiparticle:
    """The polaron's energy, weight, mass and phonon number at the momentum p.

    `method` is "clouds", which diagonalises a short-ranged model; "series", resummed from the
    orders up to `order`; or for all orders "population" or, on a lattice, "field".
    With neither `method` nor `order` the library chooses. Under `jit` or `vmap` a population has
    room for `max_phonons`, and the `sizes` of a result for a like model choose the field.

    `band` counts the bound states from below.
    The mass is taken along `direction`: by default that of p, or the first axis at p = 0.
    `rel_error` refers to the energy, which is also differentiable. The other arguments are those
    of `sigma_tau`.
    """
    if method is not None:
        named("polaron", method)
    if method not in (None, "series") and order is not None:
        raise InputError(f"order does not apply to method {method!r}, which sums all orders")
    if method is None and (order is not None or sizes is not None):
        method = "field" if order is None else "series"
    check_positive("max_phonons", max_phonons)
    budget = Budget(samples, seconds, rel_error)
    check_model(model := as_written(model))
    check_integer("band", band, 0, limits.BOUND_STATES)
    if order is None:  # a matrix's high orders take longer than a population
        is_costly = model.orbitals > 1 or model.is_crystal
        order = _COSTLY_ORDER if is_costly and method is None and not band else DEFAULT_ORDER
    for name, value in {"samples": samples, "chains": chains, "sizes": sizes}.items():
        if method == "clouds" and value is not None:
            raise InputError(f"{name} does not apply to method 'clouds', which samples nothing")
    is_default = not (method or samples or chains) and named("polaron", "clouds").takes(model)
    if method == "clouds" or (is_default and _may_try_clouds(checkpoint)):
        from polaron_jax.methods.clouds.answer import Asked, answer  # SciPy is slow to import

        asked = Asked(key, model, p, direction, band, budget, order, progress)
        if (result := answer(asked, is_default=method is None)) is not None:
            current_session().calls += 1  # by which a checkpoint knows the later ones
            return result
    request = Request(
        key, model, p, order, chains=chains, checkpoint=checkpoint, for_mass=True, progress=progress
    )
    if band >= model.orbitals:
        raise InputError(f"band counts from 0, and the model has {model.orbitals}; not {band}")
    if band and method not in (None, "series"):
        raise InputError(
            f"method {method!r} finds only the lowest pole; for band, use the clouds or the series"
        )
    if method and (cause := objection(named("polaron", method), request)):
        raise InputError(f"method {method!r} {cause}")
    request.require_ground_state(needs_weight=method != "series" and not band)
    if request.staged:
        budget.check_traceable(checkpoint)
        problem = with_bound(pose(request, direction, band))
        return _staged(
            problem, "series" if band else method, Options(budget.samples, max_phonons, sizes)
        )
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
        result = _with_simpler_theories(conclude(problem, finding), problem)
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


def _may_try_clouds(checkpoint: str | os.PathLike[str] | None) -> bool:
    """They write no checkpoint, so one that exists is a sampling method's."""
    is_begun = checkpoint is not None and as_path(checkpoint).exists()
    return current_session().admit_clouds() and not is_begun


def _cut_short(result: Quasiparticle) -> Quasiparticle:
    """A mass is the inverse of a curvature, so its error means nothing until that is resolved."""
    if 3 * result.mass.error < abs(result.mass.mean):
        return result
    return dataclasses.replace(result, mass=constant(math.nan, math.nan, len(result.orders)))


def _with_simpler_theories(result: Quasiparticle, problem: Problem) -> Quasiparticle:
    """At a crystal's edge, the simpler theories that its users compare with."""
    request = problem.request
    if not problem.is_at_crystals_edge:
        return result
    shape, limit = request.lattice.sites, request.adiabatic
    if shape:
        shift = request.lattice.second_order(shape)
    else:
        shift = float(request.one_phonon.second_order().energy.sum())
    return dataclasses.replace(result, second_order=shift, adiabatic=float(limit.energy))


def _staged(problem: Problem, method: str | None, options: Options) -> Quasiparticle:
    request = problem.request
    module = named("polaron", method).traced if method else "polaron_jax.observables.traced_choice"
    with all_digits():
        method, verdict, samples, *slopes = import_module(module).when_staged(problem, options)
    finding = Finding(method, verdict.parts, [], None, verdict.sign, band=verdict.band)
    result = assemble(problem, finding, verdict.converged, verdict.order_used, samples)
    return in_users_units(
        with_gradients(result, (request.hamiltonian, request.momentum), *slopes), request
    )


def _differentiable(request: Request, result: Quasiparticle, finding: Finding) -> Quasiparticle:
    """For `grad` alone: the host has found `result`, and `request` carries the tangents."""
    if finding.run:
        slopes = import_module(named("polaron", finding.method).traced).slopes(
            request, result, finding
        )
    elif result.converged:
        slopes = of_free_electron(result.band)
    else:
        slopes = [Slope(f"there is no polaron to differentiate: {result.warnings[0]}")] * 2
    return with_gradients(
        dataclasses.replace(result, origin=None), (request.hamiltonian, request.momentum), *slopes
    )
