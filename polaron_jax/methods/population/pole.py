"""The population method: pilots choose a start, and the main run grows as it finds it must."""

import math
from functools import partial

import numpy as np

from polaron_jax import limits
from polaron_jax.failures import Failure
from polaron_jax.methods.finding import Finding, blank_verdict, verdict_of
from polaron_jax.methods.population import readout
from polaron_jax.methods.population.evolution import has_signs
from polaron_jax.methods.population.pilot import Pilots, Start
from polaron_jax.methods.population.plan import Plan, first_plan, goal_of, improved, sampler_of
from polaron_jax.methods.population.response import slopes_of
from polaron_jax.methods.population.soft import with_soft_modes, without_soft_modes
from polaron_jax.methods.population.starts import has_sign, run_pilots
from polaron_jax.methods.problem import Problem
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run, sample
from polaron_jax.runtime.session import Session
from polaron_jax.sampling.base import Task
from polaron_jax.xla.host import on_host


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

    better: Plan | None = Plan(*session.recall("plan", first_plan(problem, pilots)))
    while better:
        session.note("plan", plan := better)
        session.enter(f"population{plan.slots}x{plan.window}")
        sampler, task = sampler_of(problem, plan), _task(problem, pilots.start, plan)
        goal = goal_of(problem, plan, pilots, sampler, soft)
        outcome = sample(sampler, task, session, f"population, {problem.where}", budget, goal)
        better = None if outcome.interrupted else improved(problem, plan, sampler.lanes, outcome)

    given = problem, outcome.numbers, plan.slots, sampler.lanes, (pilots.report, pilots.other)
    verdict = with_soft_modes(problem, on_host(readout.judge, blank_verdict(problem), *given), soft)
    slopes = slopes_of(sampler, task, outcome.rounds)
    return Finding("population", verdict, outcome, lambda _: slopes)


def _too_crowded(phonons: float) -> str:
    doubt = f"its {phonons:.3g} phonons are past the limit of {limits.OPEN_LINES} open lines"
    return "" if phonons + 4 * math.sqrt(phonons) < limits.OPEN_LINES else doubt


def _hopeless(problem: Problem, pilots: Pilots) -> str:
    if has_signs(problem.request.hamiltonian) and not has_sign(problem, pilots.report):
        return Failure.RUINED_BY_SIGNS
    is_alive = np.isfinite(pilots.start.energy)
    return "" if is_alive else "the pilot's population died out or overflowed"


def _task(problem: Problem, start: Start, plan: Plan) -> Task:
    request = problem.request
    if not request.staged:  # a checkpoint's plan stands, whatever today's pilot says
        start = start._replace(window=np.int32(plan.window), realigns=np.bool_(plan.realigns))  # type: ignore[arg-type]
    grid, direction = np.zeros(1, request.dtype), problem.step.astype(request.dtype)
    return request.task(grid, Purpose.POPULATION, 0, direction)._replace(start=start)


def _compile_ahead(problem: Problem, start: Start, slots: int) -> None:
    """The main run, while the pilot compiles. Only a low sign asks for other shapes."""
    plan = Plan(slots, 0, 1)
    Run(sampler_of(problem, plan), _task(problem, start, plan), Session(None, False), "").compile()
