"""Running the pilots, with as much room as they turn out to need."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polaron_jax import limits
from polaron_jax.methods.population.evolution import has_signs
from polaron_jax.methods.population.orbitals import has_outline, orbitals_of
from polaron_jax.methods.population.pilot import (
    ITERATIONS,
    Brief,
    PilotReport,
    Pilots,
    Start,
    pilots,
)
from polaron_jax.methods.population.readout import lowest_sign
from polaron_jax.methods.population.sampler import PopulationSampler, largest_crowd
from polaron_jax.methods.problem import Problem
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.preview import evaluated
from polaron_jax.xla.options import quick_jit
from polaron_jax.xla.programs import zeros_like

_WALKERS = 512
# Few sizes, so that a scan shares its compiled code. Spare slots cost next to nothing.
_SLOTS = (32, 64, 128, 192, 256, limits.OPEN_LINES)
_ROUGH = 1e-4  # a `rel_error` that is reached sooner than the second half of a training
_FAINT_SIGN = 0.15  # twice the noise of a pilot whose vectors point anywhere


def slots_for(phonons: float, at_least: float = 0) -> int:
    wanted = max(largest_crowd(phonons), at_least)
    return next((slots for slots in _SLOTS if slots >= wanted), _SLOTS[-1])


def more_slots(slots: int) -> int:
    return next((more for more in _SLOTS if more > slots), slots)


def has_sign(problem: Problem, found: PilotReport) -> bool:
    return bool(found.sign >= lowest_sign(problem, _WALKERS))


def run_pilots(problem: Problem, budget: Budget, meanwhile: Callable[[Start, int], None]) -> Pilots:
    """While they compile, `meanwhile` gets a blank start and its slots."""
    request = problem.request
    phonons = problem.room.phonons if request.staged else float(problem.coherent.phonons) + 1
    slots, walkers = slots_for(phonons), _WALKERS // (2 if request.model.is_costly else 1)
    brief = _brief(problem, is_rough=slots == _SLOTS[0] and (budget.rel_error or 0) >= _ROUGH)

    shape = PopulationSampler(walkers, request.batch.parallel, slots)
    if request.staged:  # nothing can be changed after a look at their numbers
        return evaluated(pilots, shape, brief, static=1)
    meanwhile(zeros_like(quick_jit(pilots, 1).start(shape, brief)[0]).start, slots)
    while True:
        found = evaluated(pilots, shape, brief, static=1)
        either = PilotReport(*np.transpose([found.report, found.other]))
        # The tail of a crowd may lack room here, since the main run can have more.
        needed = slots_for(np.nan_to_num(either.phonons).max() / 2)
        may_realign = brief.orbitals and brief.orbitals.is_positive and not brief.realigns
        if may_realign and not np.fmin(*either.sign) > _FAINT_SIGN:
            brief = brief._replace(realigns=np.True_)  # type: ignore[arg-type]
        elif needed > shape.slots and has_sign(problem, found.report):
            shape = replace(shape, slots=needed)
        else:
            return found


def _brief(problem: Problem, is_rough: bool) -> Brief:
    request, model = problem.request, problem.request.hamiltonian
    orbitals = orbitals_of(problem) if has_outline(model) else None
    is_short = orbitals is not None or (is_rough and not has_signs(model))
    iterations = ITERATIONS // (4 if request.preview.is_costly_and_weak else 2 if is_short else 1)
    task = request.task(None, Purpose.PILOT)
    rest = orbitals, np.int32(iterations), np.False_
    return Brief(task.model, task.p, task.threshold, problem.coherent, task.key, *rest)  # type: ignore[arg-type]
