"""The population method: pilots choose a start, and the main run grows as it finds it must."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from polaron_jax import limits
from polaron_jax.failures import Failure
from polaron_jax.methods.lags import error_over_useful
from polaron_jax.methods.population import readout
from polaron_jax.methods.population.estimator import by_channel
from polaron_jax.methods.population.evolution import has_signs
from polaron_jax.methods.population.kept import with_kept_lines
from polaron_jax.methods.population.orbitals import Orbitals
from polaron_jax.methods.population.pilot import PilotReport, Start
from polaron_jax.methods.population.sampler import (
    PopulationSampler,
    choose_population,
    default_steps,
)
from polaron_jax.methods.population.soft import with_soft_modes, without_soft_modes
from polaron_jax.methods.population.starts import (
    has_sign,
    more_slots,
    rivalry,
    run_pilots,
    slots_for,
)
from polaron_jax.methods.problem import Finding, Problem, undefined_parts
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.session import Session
from polaron_jax.sampling.base import Sampler, Task
from polaron_jax.sampling.estimates import Estimate

_MOST_SAVING = 10  # of steps, for a costly model; with fewer, its mass is not resolved
SHORTEST_DEFAULT = 2**21  # steps; a shorter run may have a small error only by missing rare states
_LONGER = 3  # times the window, if it proves too short
_MOST_LENGTHENINGS = 2
_MOST_WIDENINGS = 3  # a crowd that outgrows these is no polaron


class Plan(NamedTuple):
    slots: int
    window: int
    sign: float
    lengthenings: int = 0
    widenings: int = 0
    realigns: bool = False


def answer(problem: Problem, session: Session, budget: Budget) -> Finding:
    problem, soft = without_soft_modes(with_kept_lines(problem))
    return with_soft_modes(problem, _grown(problem, session, budget), soft)


def _grown(problem: Problem, session: Session, budget: Budget) -> Finding:
    phonons, ready = float(problem.coherent.phonons), problem.request.hamiltonian
    if not phonons + 4 * math.sqrt(phonons) < limits.OPEN_LINES:
        doubt = f"its {phonons:.3g} phonons are past the limit of {limits.OPEN_LINES} open lines"
        return _refusal(problem, doubt)
    with session.stage(f"pilot, {problem.where}"):
        pilots = run_pilots(problem, budget, partial(_compile_ahead, problem))
    start, found = pilots[0]
    problem = following(problem, start.orbitals)
    if has_signs(ready) and not has_sign(problem, found):
        return _refusal(problem, Failure.RUINED_BY_SIGNS)._replace(
            sign=float(np.nan_to_num(found.sign))
        )
    if not np.isfinite(start.energy):
        return _refusal(problem, "the pilot's population died out or overflowed")
    # No fewer than the pilot's, since those are compiled already.
    slots = slots_for(max(float(found.phonons), phonons + 1), float(found.most_phonons) + 2)
    plan = Plan(slots, int(start.window), float(found.sign), realigns=bool(start.realigns))
    plan = Plan(*session.recall("plan", plan))
    fewest = SHORTEST_DEFAULT * has_rare_returns(problem)
    while True:
        session.note("plan", plan)
        steps = default_steps(float(found.phonons), ready.dim, ready.orbitals, plan.sign)
        steps = max(-(-steps // min(ready.cost, _MOST_SAVING)), fewest)
        limit = budget.or_samples(steps * population_for(problem, plan.slots, plan.sign).widening)
        outcome = _sample(problem, session, limit, start, plan, until_useful=limit != budget)
        better = _improved(problem, plan, outcome.estimate)
        if better == plan or outcome.interrupted:
            break
        plan = better

    energy = float(outcome.tuning.settings.energy)
    run = _run_of(problem, start, plan)
    finding = judge(problem, outcome.estimate, energy, run[0], [each for _, each in pilots])
    doubts = ([outcome.shortfall] if outcome.shortfall else []) + finding.doubts
    if outcome.samples < fewest and not doubts:
        doubts = [
            f"on a crystal's finite lattice, an error from under {fewest:,} samples is unsafe"
        ]
    return finding._replace(doubts=doubts, outcome=outcome, run=run)


def has_rare_returns(problem: Problem) -> bool:
    """On a crystal's finite lattice, two phonons may take the electron right back to the edge,
    which multiplies one walker's weight by up to forty."""
    model = problem.request.model
    return model.is_crystal and bool(model.space.sites)


def judge(
    problem: Problem,
    estimate: Estimate,
    trial_energy: float,
    sampler: Any,
    pilots: list[PilotReport],
) -> Finding:
    with np.errstate(all="ignore"):  # the checks report what is not finite
        parts = readout.parts(estimate, trial_energy, problem)
        checks = readout.checks(estimate, parts, problem, sampler.slots, sampler.lanes)
    doubts = [cause for cause, failed in checks.items() if failed][:1]
    doubts += problem.against_bound(parts.energy)
    doubts += [doubt for other in pilots[1:] for doubt in rivalry(pilots[0], other, parts)]
    if doubts[:1] == [Failure.NO_POLE]:
        parts = undefined_parts(problem.request.order)
    return Finding(
        "population",
        parts,
        doubts,
        None,
        float(by_channel(estimate.mean).sign[0]),
        band=problem.band,
    )


def following(problem: Problem, orbitals: Orbitals | None) -> Problem:
    """With the bare band of the walkers' orbital."""
    if orbitals is None or problem.matrices is None:
        return problem
    return problem._replace(band=problem.band_of(orbitals.vector))


def main_task(problem: Problem, start: Start) -> Task:
    request = problem.request
    direction = problem.step.astype(request.dtype)
    return request.task(np.zeros(1, request.dtype), Purpose.POPULATION, 0, direction)._replace(
        start=start
    )


def population_for(problem: Problem, slots: int, sign: float) -> PopulationSampler:
    request = problem.request  # a costly model's population must not be much smaller
    saving = 1 if has_rare_returns(problem) else min(request.model.cost, 4)
    return choose_population(slots, request.batch._replace(cost=saving), sign)


def _run_of(problem: Problem, start: Start, plan: Plan) -> tuple[Sampler, Task]:
    planned: Any = {"window": np.int32(plan.window), "realigns": np.bool_(plan.realigns)}
    task = main_task(problem, start._replace(**planned))
    return population_for(problem, plan.slots, plan.sign), task


def _refusal(problem: Problem, doubt: str) -> Finding:
    return Finding("population", undefined_parts(problem.request.order), [doubt], None)


def _compile_ahead(problem: Problem, start: Start, slots: int) -> None:
    """The main run, while the pilot compiles. Only a low sign asks for other shapes."""
    sampler, task = population_for(problem, slots, 1), main_task(problem, start)
    Run(sampler, task, Session(None, False), "").compile()


def _improved(problem: Problem, plan: Plan, estimate: Estimate) -> Plan:
    """The same plan, unless its systematic errors show above the statistical ones."""
    with np.errstate(all="ignore"):
        crowded, forgetful = readout.shortcomings(
            estimate, problem, plan.window, population_for(problem, plan.slots, plan.sign).lanes
        )
    if crowded and plan.widenings < _MOST_WIDENINGS and plan.slots < limits.OPEN_LINES:
        plan = plan._replace(slots=more_slots(plan.slots), widenings=plan.widenings + 1)
    if forgetful and plan.lengthenings < _MOST_LENGTHENINGS and plan.window < limits.WINDOW:
        window = min(_LONGER * plan.window, limits.WINDOW)
        plan = plan._replace(window=window, lengthenings=plan.lengthenings + 1)
    return plan


def _sample(
    problem: Problem, session: Session, budget: Budget, start: Start, plan: Plan, until_useful: bool
) -> Outcome:
    session.enter(f"population{plan.slots}x{plan.window}")
    sampler, task = _run_of(problem, start, plan)

    def precision(estimate: Estimate) -> Precision:
        error = np.hypot(by_channel(estimate.error).rise[-1], problem.rounding)
        return Precision(problem.size_of(start.energy), error, problem.rounding, problem.scale)

    def is_over(estimate: Estimate) -> bool:
        if _improved(problem, plan, estimate) != plan:
            return True
        widening = run.sampler.widening
        if not until_useful or run.tally.rounds * run.per_round < SHORTEST_DEFAULT * widening:
            return False
        found = judge(problem, estimate, float(run.tally.tuning.settings.energy), sampler, [])
        excess = error_over_useful(found.parts, problem, float(start.scales.phonon))
        return not found.doubts and excess <= widening**-0.5

    run = Run(sampler, task, session, f"population, {problem.where}")
    return run.finish(budget, precision, abandon=is_over)
