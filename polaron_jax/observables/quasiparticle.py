"""The polaron's energy, weight, mass and phonon number at one momentum."""

import os
from contextlib import AbstractContextManager, nullcontext

from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, as_path, check_integer, check_positive
from polaron_jax.methods.problem import Problem, Room, pose, with_bound
from polaron_jax.models.base import Model
from polaron_jax.models.user import as_written
from polaron_jax.observables.choice import anticipate, find, only_method
from polaron_jax.observables.polaron_result import as_result
from polaron_jax.observables.table import named, objection
from polaron_jax.probing.endless import refuse_endless_well
from polaron_jax.probing.lowering import check_model
from polaron_jax.results.shared import Opaque
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.arguments import Key
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.request import checked_request
from polaron_jax.runtime.session import Interrupted, Session, current_session, stages_begun
from polaron_jax.xla.precision import all_digits

DEFAULT_ORDER, _COSTLY_ORDER = 12, 8


def quasiparticle(
    key: Key,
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
    sizes: Opaque | None = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Quasiparticle:
    """The polaron's energy, weight, mass and phonon number at the momentum p.

    `method` is "clouds", which diagonalises a short-ranged model; "series", resummed from the
    orders up to `order`; or for all orders "population" or, on a lattice, "field".
    With neither `method` nor `order` the library chooses. Under `jit` or `vmap` it takes the
    clouds or else a population with room for `max_phonons`; or the field, given the `sizes` of a
    result for a like model.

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
        is_costly = model.orbitals > 1 or model.is_costly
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
    request = checked_request(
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
    if request.is_checkable:
        refuse_endless_well(request.checked, needs_weight=method != "series" and not band)
    if request.staged:
        budget.check_traceable(checkpoint)
    with all_digits() if request.staged else nullcontext():
        problem = pose(request.without_tangents(), direction, band, Room(max_phonons, sizes))
        with _session(problem, method) as session:
            method = only_method(problem, session, method)
            anticipate(problem, session, method)
            with session.stage(f"coherent state, {problem.where}"):
                problem = with_bound(problem)
            finding = find(problem, session, budget, method)
            if finding.outcome and finding.outcome.interrupted:
                raise Interrupted(as_result(problem, finding, problem.request))
        return as_result(problem, finding, request)


def _may_try_clouds(checkpoint: str | os.PathLike[str] | None) -> bool:
    """They write no checkpoint, so what one holds of this call is a sampling method's."""
    is_begun = checkpoint is not None and as_path(checkpoint).exists()
    return not (is_begun or stages_begun(None) or current_session().finished)


def _session(problem: Problem, method: str | None) -> AbstractContextManager[Session]:
    if problem.request.staged:  # nothing is saved or shown
        return nullcontext(Session(None, False))
    asked = {"direction": problem.direction.tolist(), "method": method, "band": problem.index}
    return problem.request.session(observable="quasiparticle", **asked)
