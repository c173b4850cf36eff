"""The series method: pilot runs find a window around the pole, and the main run samples it."""

from typing import NamedTuple

import numpy as np

from polaron_jax.observables.quasiparticle.dyson import Poles, solve
from polaron_jax.observables.quasiparticle.problem import Finding, Problem, order_used
from polaron_jax.observables.quasiparticle.truncation import constant, has_settled, resum
from polaron_jax.observables.quasiparticle.window import NODES, Window, begin_search, narrow
from polaron_jax.results.types import Resummed
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.sampling.choice import default_samples
from polaron_jax.sampling.estimates import Estimate

_PURPOSE = 4  # of its random numbers, after those of the self-energies
_PILOTS = 6  # two or three find a pole that exists
_PILOT_SAMPLES = 1 << 15


class _Located(NamedTuple):
    window: Window | None  # None if there is no pole
    pilots: int
    outcome: Outcome  # of the last pilot


def by_series(problem: Problem, session: Session, budget: Budget) -> Finding:
    orders = problem.request.order // 2
    if problem.coupling == 0:
        one = constant(1, 0, orders)
        return Finding(
            [constant(problem.band.energy, problem.rounding, orders), one, one], [], None
        )
    window, pilots, outcome = _locate(problem, session)
    if window is not None:
        sampler = problem.request.sampler("derivatives", NODES)
        budget = budget.or_samples(default_samples(sampler, len(NODES)))
        poles, outcome = _sample(problem, session, window, budget, pilots + 1, pilot=False)
        if parts := _resum(problem, poles):
            return Finding(parts, _doubts(problem, parts, outcome), outcome)
    doubt = f"no pole was found below the threshold {problem.threshold:.6g}"
    return Finding([constant(np.nan, np.nan, orders)] * 3, [doubt], outcome)


def _locate(problem: Problem, session: Session) -> _Located:
    order, gap = problem.request.order, problem.threshold - problem.band.energy
    search = begin_search(gap, problem.coupling, problem.scale, order)
    for pilots in range(1, _PILOTS + 1):
        budget = Budget(_PILOT_SAMPLES)
        poles, outcome = _sample(problem, session, search.window, budget, pilots, pilot=True)
        if outcome.interrupted:
            raise Interrupted
        search = narrow(search, poles.u[0], order)
        if search.found or search.failed:
            break
    return _Located(search.window if search.found else None, pilots, outcome)


def _sample(
    problem: Problem, session: Session, window: Window, budget: Budget, number: int, pilot: bool
) -> tuple[Poles, Outcome]:
    """One run on the window's nodes. A pilot leaves the derivatives out."""
    request = problem.request
    grid = (problem.threshold - np.exp(window.at(NODES))).astype(request.dtype)
    direction = 0 * problem.direction if pilot else problem.direction
    task = request.task(grid, _PURPOSE, number, direction.astype(request.dtype))
    distances = problem.threshold - grid.astype(float)

    def poles_of(estimate: Estimate) -> Poles:
        return solve(estimate, distances, window, problem.threshold, problem.band)

    def precision(estimate: Estimate) -> Precision:
        parts = _resum(problem, poles_of(estimate))
        energy = parts[0] if parts else constant(0, 0, 1)
        return Precision(abs(energy.mean), energy.error, energy.rounding, problem.scale)

    label = f"{'pilot' if pilot else 'energy'}, {problem.where}"
    run = Run(request.sampler("derivatives", NODES), task, session, label)
    outcome = run.finish(budget, precision if budget.rel_error else None, pilot)
    return poles_of(outcome.estimate), outcome


def _resum(problem: Problem, poles: Poles) -> list[Resummed]:
    """At the highest order whose pole lies in the window; empty if there is none."""
    inside = np.flatnonzero(np.isfinite(poles.u).all(0))
    if not len(inside):
        return []
    poles = Poles(*(values[:, : inside[-1] + 1] for values in poles))
    with np.errstate(all="ignore"):  # orders without a pole are NaN
        return resum(poles, problem.band.energy, problem.request.order // 2, problem.rounding)


def _doubts(problem: Problem, parts: list[Resummed], outcome: Outcome) -> list[str]:
    doubts = [outcome.shortfall] if outcome.shortfall else []
    used = order_used(parts[0])
    doubts += [cause for cause, at in outcome.estimate.failures.items() if at[:, : used // 2].any()]
    if has_settled(parts[0], parts[1], problem.band.energy):
        return doubts
    cause = "the coupling is too strong for this order"
    if problem.band.energy > problem.threshold:
        cause = f"the bare electron lies in the continuum, so no pole may lie below it, or {cause}"
    if used < problem.request.order:
        cause += f"; noise hides the orders above {used}, which more samples would show"
    return [*doubts, f"the resummed series has not settled: {cause}"]
