"""The series method: pilot runs find a window around the pole, and the main run samples it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.evaluate.jets import DERIVATIVES
from polaron_jax.methods.problem import Finding, Parts, Problem, order_used, undefined_parts
from polaron_jax.methods.series.choice import has_trained_flow, sampler_for
from polaron_jax.methods.series.dyson import Poles, solve
from polaron_jax.methods.series.projection import solve_projected
from polaron_jax.methods.series.truncation import has_settled, is_hopeless, resum
from polaron_jax.methods.series.window import NODES, Search, Window, begin_search, narrow
from polaron_jax.randomness import Purpose
from polaron_jax.results.types import Resummed, constant
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.sampling.diagrams import DiagramSampler
from polaron_jax.sampling.estimates import Estimate

PILOTS = 6  # two or three find a pole that exists
PILOT_SAMPLES = 1 << 15
FINE = 0.0015  # of the binding energy: a truncation that is not worth more time
_STRETCH = 4  # of the default budget: enough to lift one more order out of the noise
_BEST_GAIN = 10  # by which that order can lower the truncation; Fröhlich's gains 4 to 7
_BLUR_SHARE = 1e5  # keeps the search twenty rounding errors away from the threshold


class _Located(NamedTuple):
    window: Window | None  # None if there is no pole
    pilots: int
    poles: Poles  # these are the last pilot's
    outcome: Outcome


def answer(problem: Problem, session: Session, budget: Budget, give_up: bool = False) -> Finding:
    """With `give_up`, there is no main run if the pilots show that it would fail.

    A default budget or a `rel_error` then stretches, where that may spare a population.
    """
    session.enter("series")
    window, pilots, poles, outcome = _locate(problem, session)
    parts = resummed(problem, poles)
    if window is None or (give_up and parts and is_hopeless(parts.energy, poles.band.energy)):
        return judge(problem, None, {}, outcome)
    stretch = give_up and not (budget.samples or budget.seconds) and problem.matrices is None
    budget = budget.or_samples(_default_samples(problem) * (_STRETCH if stretch else 1))
    poles, outcome = _sample(problem, session, window, budget, pilots + 1, outcome, stretch=stretch)
    problem = problem._replace(band=poles.band)
    finding = judge(problem, resummed(problem, poles), outcome.estimate.failures, outcome)
    return finding._replace(run=(problem, window))


def _sampler(problem: Problem) -> DiagramSampler:
    """The pole lies below the bare electron by roughly a chain's second order."""
    gap, coupling = problem.threshold - problem.band.energy, problem.coupling
    reach = abs(gap) + coupling
    distance = max(gap, 0) + coupling**2 / (reach * (reach + 2 * problem.scale)) ** 0.5
    sampler: Any = sampler_for(problem.request, "derivatives", NODES, distance)
    sampler = dataclasses.replace(sampler, trained=has_trained_flow(problem.request))
    if not problem.request.features.phonon_number:
        return dataclasses.replace(sampler, derivatives=len(DERIVATIVES) - 1)
    return sampler


def compile_ahead(problem: Problem, session: Session) -> None:
    grid = frequencies(problem, first_search(problem).window)
    task = problem.request.task(grid, Purpose.SERIES, 0, problem.step.astype(grid.dtype))
    with session.stage(f"series, {problem.where}"):
        Run(_sampler(problem), task, Session(None, False), "").compile()


def fine_enough(problem: Problem, energy: Resummed, budget: Budget) -> bool:
    """Whether the energy's truncation is small beside its binding, or beside `rel_error`."""
    asked = (budget.rel_error or 0) * problem.size_of(energy.mean)
    binding = abs(problem.band.energy - energy.mean) + 1e3 * energy.rounding
    return bool(energy.truncation <= max(FINE * binding, asked))


def _lacks_an_order(problem: Problem, energy: Resummed) -> bool:
    """Whether an order that noise still hides may make the truncation fine."""
    fine = FINE * abs(problem.band.energy - energy.mean)
    is_hidden = order_used(energy) < problem.request.order
    return is_hidden and bool(fine < energy.truncation < _BEST_GAIN * fine)


def _default_samples(problem: Problem) -> int:
    model = problem.request.model
    return _sampler(problem).default_samples(len(NODES), model.orbitals) // model.cost


def first_search(problem: Problem) -> Search:
    gap = problem.threshold - problem.band.energy
    scale = problem.scale + _BLUR_SHARE * problem.units.blur * np.finfo(problem.request.dtype).eps
    return begin_search(gap, problem.coupling, scale, problem.request.order)


def _locate(problem: Problem, session: Session) -> _Located:
    search, outcome = first_search(problem), None
    for pilots in range(1, PILOTS + 1):
        budget = Budget(PILOT_SAMPLES // min(problem.request.model.cost, 8))
        poles, outcome = _sample(
            problem, session, search.window, budget, pilots, outcome, pilot=True
        )
        if outcome.interrupted:
            raise Interrupted
        search = narrow(search, poles.u[0], problem.request.order)
        if search.found or search.failed:
            break
    assert outcome
    return _Located(search.window if search.found else None, pilots, poles, outcome)


def frequencies(problem: Problem, window: Window) -> np.ndarray:
    return (problem.threshold - np.exp(window.at(NODES))).astype(problem.request.dtype)


def poles_of(problem: Problem, window: Window, estimate: Estimate) -> Poles:
    distances = problem.threshold - frequencies(problem, window).astype(float)
    if problem.matrices is not None:
        return solve_projected(problem, estimate, distances, window)
    order, band = problem.request.order, problem.band
    return solve(estimate, order, distances, window, problem.threshold, band, band)


def _sample(
    problem: Problem,
    session: Session,
    window: Window,
    budget: Budget,
    number: int,
    before: Outcome | None,
    pilot: bool = False,
    stretch: bool = False,
) -> tuple[Poles, Outcome]:
    """One run on the window's nodes. It goes on from the proposal of the run `before`.

    A pilot leaves the derivatives out. With `stretch`, the run goes past the default number of
    samples only while it lacks an order.
    """
    request = problem.request
    direction = (0 * problem.step if pilot else problem.step).astype(request.dtype)
    task = request.task(frequencies(problem, window), Purpose.SERIES, number, direction)

    def is_early(defaults: int = 1) -> bool:
        return run.tally.rounds * run.per_round < defaults * _default_samples(problem)

    def has_enough(estimate: Estimate) -> bool:
        if is_early():
            return False
        parts = resummed(problem, poles_of(problem, window, estimate))
        return not (parts and _lacks_an_order(problem, parts.energy))

    def precision(estimate: Estimate) -> Precision:
        parts = resummed(problem, poles_of(problem, window, estimate))
        energy = parts.energy if parts else constant(0, 0, 1)
        size, error = problem.size_of(energy.mean), energy.error
        # The first points may meet `rel_error` while noise still hides orders that matter.
        is_coarse = not fine_enough(problem, energy, budget)
        may_stretch = stretch and is_early(_STRETCH) and _lacks_an_order(problem, energy)
        if is_coarse and (may_stretch or (is_early() and order_used(energy) < request.order)):
            error = max(error, 2 * (budget.rel_error or 0) * size)
        return Precision(size, error, energy.rounding, problem.scale)

    proposal = before.tuning.proposal if before and request.features.inherited_proposals else None
    label = f"{'pilot' if pilot else 'energy'}, {problem.where}"
    run = Run(_sampler(problem), task, session, label, proposal)
    if budget.rel_error:
        outcome = run.finish(budget, precision, pilot)
    else:
        outcome = run.finish(budget, None, pilot, has_enough if stretch else None)
    return poles_of(problem, window, outcome.estimate), outcome


def resummed(problem: Problem, poles: Poles) -> Parts | None:
    """At the highest order whose pole lies in the window; None if there is none."""
    inside = np.flatnonzero(np.isfinite(poles.u).all(0))
    if not len(inside):
        return None
    names = "u", *Parts._fields
    poles = poles._replace(**{x: getattr(poles, x)[:, : inside[-1] + 1] for x in names})
    with np.errstate(all="ignore"):  # orders without a pole are NaN
        return resum(poles, poles.band.energy, problem.request.order // 2, problem.rounding)


def judge(
    problem: Problem, parts: Parts | None, failures: dict[str, Any], outcome: Outcome | None
) -> Finding:
    order = problem.request.order
    if not parts:
        doubt = (
            f"no pole was found below the threshold {problem.units.outward(problem.threshold):.6g}"
        )
        return Finding(
            "series",
            undefined_parts(order),
            [doubt],
            outcome,
            band=problem.band,
        )
    doubts = [outcome.shortfall] if outcome and outcome.shortfall else []
    used = order_used(parts.energy)
    doubts += [cause for cause, at in failures.items() if at[:, : used // 2].any()]
    if not has_settled(parts.energy, parts.weight, problem.band.energy):
        cause = "the coupling is too strong for this order"
        if problem.band.energy > problem.threshold:
            cause = (
                f"the bare electron lies in the continuum, so no pole may lie below it, or {cause}"
            )
        if used < order:
            cause += f"; noise hides the orders above {used}, which more samples would show"
        doubts.append(f"the resummed series has not settled: {cause}")
    return Finding(
        "series", parts, problem.against_bound(parts.energy) or doubts, outcome, band=problem.band
    )
