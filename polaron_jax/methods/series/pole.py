"""The series method: pilots find the frequencies around the pole, and one run samples them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from polaron_jax.arrays import Count, Flag, Numbers, Tree
from polaron_jax.methods.finding import Finding, blank_verdict
from polaron_jax.methods.problem import Problem
from polaron_jax.methods.series import verdict
from polaron_jax.methods.series.choice import has_trained_flow, sampler_for
from polaron_jax.methods.series.integrated import PointSampler
from polaron_jax.methods.series.slopes import slopes_at
from polaron_jax.methods.series.window import NODES, Search, Window, begin_search, narrow
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run, sample
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.runtime.stopping import Goal
from polaron_jax.sampling.base import Task
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.xla.host import on_host, repeat_until

_MOST_PILOTS = 6  # two or three find a pole that exists
_PILOT_SAMPLES = 1 << 15
_STRETCH = 4  # times the usual samples: enough to lift one more order out of the noise
_BLUR_SHARE = 1e5  # keeps the search twenty rounding errors away from the threshold
_ANY_SEARCH = Search(Window(0.0, 0.0), 0.0)  # for its shapes


class _Pilots(NamedTuple):
    search: Search
    runs: Count
    proposal: Tree  # the last one's


def answer(problem: Problem, session: Session, budget: Budget) -> Finding:
    session.enter("series")
    problem, request = _as_begun(problem, session), problem.request
    sampler = _sampler(problem)
    search, pilots, proposal = _locate(problem, session, sampler)
    if not (request.staged or search.found):
        return Finding("series", verdict.no_pole(problem))

    usual = sampler.default_samples(len(NODES), request.model.orbitals) // request.model.cost
    report = Partial(verdict.report, problem, search.window, budget.rel_error or 0.0, 1.0 * usual)
    task = _task(problem, search.window, pilots + 1, problem.step)
    goal = Goal(_STRETCH * usual, report, fewest=usual)
    outcome = sample(sampler, task, session, f"energy, {problem.where}", budget, goal, proposal)
    found = on_host(verdict.judge, blank_verdict(problem), problem, search, outcome.estimate)
    samples = (budget.samples or usual) if request.staged else int(outcome.samples)
    return Finding(
        "series", found, outcome, partial(slopes_at, problem, search.window, found, samples)
    )


def compile_ahead(problem: Problem, session: Session) -> None:
    task = _task(problem, _first_search(problem).window, 0, problem.step)
    with session.stage(f"series, {problem.where}"):
        Run(_sampler(problem), task, Session(None, False), "").compile()


def _locate(problem: Problem, session: Session, sampler: PointSampler) -> _Pilots:
    """A pilot samples Σ without its derivatives, which cost many times more."""
    budget = Budget(_PILOT_SAMPLES // min(problem.request.model.cost, 8))
    goal, label = Goal(_PILOT_SAMPLES, is_pilot=True), f"pilot, {problem.where}"

    def is_over(last: _Pilots) -> Flag:
        return last.search.found | last.search.failed | (last.runs == _MOST_PILOTS)

    def one_more(last: _Pilots) -> _Pilots:
        task = _task(problem, last.search.window, last.runs + 1, 0 * problem.step)
        outcome = sample(sampler, task, session, label, budget, goal, last.proposal)
        if outcome.interrupted:
            raise Interrupted
        search = on_host(_narrowed, _ANY_SEARCH, problem, last.search, outcome.estimate)
        return _Pilots(search, last.runs + 1, outcome.proposal)

    first = _Pilots(on_host(_first_search, _ANY_SEARCH, problem), 0, None)
    return repeat_until(is_over, one_more, first, problem.request.staged)


def _first_search(problem: Problem) -> Search:
    gap = problem.threshold - problem.band.energy
    scale = problem.scale + _BLUR_SHARE * problem.units.blur * np.finfo(problem.request.dtype).eps
    return begin_search(gap, problem.coupling, scale, problem.request.order)


def _narrowed(problem: Problem, search: Search, estimate: Estimate) -> Search:
    poles = verdict.poles_of(problem, search.window, estimate)
    return narrow(search, poles.u[0], problem.request.order)


def _as_begun(problem: Problem, session: Session) -> Problem:
    """A finished run's frequencies follow from the survey that it had."""
    if not session.finished:
        return problem
    (threshold, coupling, scale), units = map(float, session.finished.tally.survey), problem.units
    return problem._replace(
        threshold=units.inward(threshold), coupling=coupling / units.unit, scale=scale / units.unit
    )


def _sampler(problem: Problem) -> PointSampler:
    request = problem.request
    sampler = sampler_for(
        request, "derivatives", NODES, None if request.staged else _depth(problem)
    )
    return replace(sampler, trained=has_trained_flow(request))


def _depth(problem: Problem) -> float:
    """Of the pole under the threshold. It lies below the bare electron by about a chain's Σ⁽²⁾."""
    gap, coupling = problem.threshold - problem.band.energy, problem.coupling
    reach = abs(gap) + coupling
    return max(gap, 0) + coupling**2 / (reach * (reach + 2 * problem.scale)) ** 0.5


def _task(problem: Problem, window: Window, number: Count, direction: Numbers) -> Task:
    request = problem.request
    grid = on_host(verdict.frequencies, NODES, problem, window)
    return request.task(grid, Purpose.SERIES, number, direction.astype(request.dtype))
