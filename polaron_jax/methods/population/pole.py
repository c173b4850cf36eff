"""The population method: pilots choose a start, and the main run grows as it finds it must."""

import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jax.tree_util import Partial

from polaron_jax import limits
from polaron_jax.arrays import Flag
from polaron_jax.failures import Failure
from polaron_jax.methods.finding import Finding, blank_verdict, verdict_of
from polaron_jax.methods.population import readout
from polaron_jax.methods.population.evolution import has_signs
from polaron_jax.methods.population.pilot import Pilots, Start
from polaron_jax.methods.population.response import slopes_of
from polaron_jax.methods.population.sampler import (
    PopulationSampler,
    choose_population,
    default_steps,
)
from polaron_jax.methods.population.soft import with_soft_modes, without_soft_modes
from polaron_jax.methods.population.starts import has_sign, more_slots, run_pilots, slots_for
from polaron_jax.methods.problem import Problem
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run, sample
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.session import Session
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.sampling.base import Task
from polaron_jax.xla.host import on_host

_MOST_SAVING = 10  # of steps, for a costly model; with fewer, its mass is not resolved
_UNKNOWN_SIGN = 0.2  # assumed for the number of walkers, where no pilot can be asked first
_LONGER = 3  # times the window, if it proves too short
_MOST_LENGTHENINGS = 2
_MOST_WIDENINGS = 3  # a crowd that outgrows these is no polaron


class Plan(NamedTuple):
    """Checkpoints hold these, in this order."""

    slots: int  # for a walker's open lines
    window: int  # steps in a round
    sign: float  # for which there are enough walkers
    lengthenings: int = 0
    widenings: int = 0
    realigns: Flag = False


def answer(problem: Problem, session: Session, budget: Budget) -> Finding:
    request = problem.request
    request = request.with_source(request.hamiltonian.source.with_kept_lines())
    problem, soft = without_soft_modes(problem._replace(request=request), session)
    if not request.staged and (doubt := _too_crowded(float(problem.coherent.phonons))):
        return Finding("population", verdict_of(problem, None, [doubt]))
    with session.stage(f"pilot, {problem.where}"):
        pilots = run_pilots(problem, budget, partial(_compile_ahead, problem))
    if not request.staged and (doubt := _hopeless(problem, pilots)):
        sign = float(np.nan_to_num(pilots.report.sign))
        return Finding("population", verdict_of(problem, None, [doubt], sign))

    plan, phonons = _first_plan(problem, pilots)
    plan = Plan(*session.recall("plan", plan))
    while True:
        session.note("plan", plan)
        session.enter(f"population{plan.slots}x{plan.window}")
        sampler, task = _sampler(problem, plan), _task(problem, pilots.start, plan)
        report = Partial(_report, problem, plan, sampler.lanes)
        goal = _goal(problem, plan, phonons, sampler.widening)._replace(report=report)
        outcome = sample(sampler, task, session, f"population, {problem.where}", budget, goal)
        better = plan if outcome.interrupted else _improved(problem, plan, sampler.lanes, outcome)
        if better is plan:
            break
        plan = better

    given = problem, outcome.numbers, plan.slots, sampler.lanes, (pilots.report, pilots.other)
    verdict = with_soft_modes(problem, on_host(readout.judge, blank_verdict(problem), *given), soft)
    return Finding(
        "population", verdict, outcome, lambda _: slopes_of(sampler, task, outcome.rounds)
    )


def _too_crowded(phonons: float) -> str:
    doubt = f"its {phonons:.3g} phonons are past the limit of {limits.OPEN_LINES} open lines"
    return "" if phonons + 4 * math.sqrt(phonons) < limits.OPEN_LINES else doubt


def _hopeless(problem: Problem, pilots: Pilots) -> str:
    if has_signs(problem.request.hamiltonian) and not has_sign(problem, pilots.report):
        return Failure.RUINED_BY_SIGNS
    return (
        "" if np.isfinite(pilots.start.energy) else "the pilot's population died out or overflowed"
    )


def _first_plan(problem: Problem, pilots: Pilots) -> tuple[Plan, float]:
    """And the phonons that it expects. Under a trace those are the caller's to say."""
    start, found = pilots.start, pilots.report
    if problem.request.staged:
        sign = _UNKNOWN_SIGN if has_signs(problem.request.hamiltonian) else 1.0
        return Plan(
            slots_for(problem.room.phonons), cast(int, start.window), sign
        ), problem.room.phonons
    # No fewer than the pilot's, since those are compiled already.
    phonons = max(float(found.phonons), float(problem.coherent.phonons) + 1)
    slots = slots_for(phonons, float(found.most_phonons) + 2)
    plan = Plan(slots, int(start.window), float(found.sign), realigns=bool(start.realigns))
    return plan, float(found.phonons)


def _improved(problem: Problem, plan: Plan, lanes: int, so_far: Outcome) -> Plan:
    """The same plan, unless its systematic errors show above the statistical ones."""
    if problem.request.staged:
        return plan
    with np.errstate(all="ignore"):
        crowded, forgetful = readout.shortcomings(so_far.estimate, problem, plan.window, lanes)
    if crowded and plan.widenings < _MOST_WIDENINGS and plan.slots < limits.OPEN_LINES:
        plan = plan._replace(slots=more_slots(plan.slots), widenings=plan.widenings + 1)
    if forgetful and plan.lengthenings < _MOST_LENGTHENINGS and plan.window < limits.WINDOW:
        window = min(_LONGER * int(plan.window), limits.WINDOW)
        plan = plan._replace(window=window, lengthenings=plan.lengthenings + 1)
    return plan


def _goal(problem: Problem, plan: Plan, phonons: float, widening: int) -> Goal:
    model = problem.request.hamiltonian
    most = default_steps(phonons, model.dim, model.orbitals, plan.sign) // min(
        model.cost, _MOST_SAVING
    )
    most = max(most, readout.SHORTEST * readout.has_rare_returns(model))
    return Goal(widening * most, fewest=widening * readout.SHORTEST, may_be_futile=True)


def _report(problem: Problem, plan: Plan, lanes: int, so_far: Outcome) -> Report:
    found = readout.report(problem, so_far, plan.slots, lanes)
    return found._replace(is_futile=_improved(problem, plan, lanes, so_far) is not plan)


def _sampler(problem: Problem, plan: Plan) -> PopulationSampler:
    request = problem.request  # a costly model's population must not be much smaller
    saving = 1 if readout.has_rare_returns(request.model) else min(request.model.cost, 4)
    return choose_population(plan.slots, request.batch._replace(cost=saving), plan.sign)


def _task(problem: Problem, start: Start, plan: Plan) -> Task:
    request = problem.request
    if not request.staged:  # a checkpoint's plan stands, whatever today's pilot says
        start = start._replace(window=np.int32(plan.window), realigns=np.bool_(plan.realigns))  # type: ignore[arg-type]
    grid, direction = np.zeros(1, request.dtype), problem.step.astype(request.dtype)
    return request.task(grid, Purpose.POPULATION, 0, direction)._replace(start=start)


def _compile_ahead(problem: Problem, start: Start, slots: int) -> None:
    """The main run, while the pilot compiles. Only a low sign asks for other shapes."""
    plan = Plan(slots, 0, 1)
    Run(_sampler(problem, plan), _task(problem, start, plan), Session(None, False), "").compile()
