"""Where a population starts: pilots from the bare electron and from the coherent state."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from polaron_jax import limits
from polaron_jax.methods.population import readout
from polaron_jax.methods.population.evolution import has_signs
from polaron_jax.methods.population.orbitals import has_outline, orbitals_for
from polaron_jax.methods.population.pilot import ITERATIONS, PilotReport, Start, pilot
from polaron_jax.methods.population.sampler import PopulationSampler, largest_crowd
from polaron_jax.methods.problem import Parts, Problem
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.devices import from_first_host
from polaron_jax.runtime.request import Request
from polaron_jax.xla.options import quick_jit
from polaron_jax.xla.programs import zeros_like

_PILOT_WALKERS = 512
TRAPPED_PHONONS = 2  # a coherent state with fewer is no other start than the bare electron
# Few sizes, so that a scan shares its compiled code. Spare slots cost next to nothing.
_SLOTS = (32, 64, 128, 192, 256, limits.OPEN_LINES)
_ROUGH = 1e-4  # a `rel_error` that is reached sooner than the second half of a training
_FAINT_SIGN = 0.15  # twice the noise of a pilot whose vectors point anywhere


def slots_for(phonons: float, at_least: float = 0) -> int:
    wanted = max(largest_crowd(phonons), at_least)
    return next((slots for slots in _SLOTS if slots >= wanted), _SLOTS[-1])


def more_slots(slots: int) -> int:
    return next((more for more in _SLOTS if more > slots), slots)


def pilot_shape(request: Request, slots: int) -> PopulationSampler:
    walkers = _PILOT_WALKERS // (2 if request.model.is_crystal else 1)
    return PopulationSampler(walkers, request.batch.parallel, slots)


def pilot_input(
    problem: Problem,
    trapped: Any,
    orbitals: Any,
    iterations: int = ITERATIONS,
    realigns: bool = False,
) -> tuple[Any, ...]:
    task = problem.request.task(None, Purpose.PILOT, trapped)
    return (
        task.model,
        task.p,
        task.threshold,
        problem.coherent,
        trapped,
        task.key,
        orbitals,
        np.int32(iterations),
        np.bool_(realigns),
    )


def run_pilots(
    problem: Problem, budget: Budget, meanwhile: Callable[[Start, int], None]
) -> list[tuple[Start, PilotReport]]:
    """From the bare electron, and from the coherent state if that differs; the lower first.

    While they compile, `meanwhile` gets a blank start and its slots.
    """
    request, state = problem.request, problem.coherent
    orbitals = (
        orbitals_for(problem, request.one_phonon) if has_outline(request.hamiltonian) else None
    )
    slots = slots_for(float(state.phonons) + 1)
    is_simple = slots == _SLOTS[0] and not has_signs(request.hamiltonian)
    is_costly = orbitals is not None
    is_rough = is_simple and (budget.rel_error or 0) >= _ROUGH
    iterations = ITERATIONS // (4 if request.is_weak_crystal else 2 if is_rough or is_costly else 1)

    def arguments(trapped: bool, slots: int, realigns: bool = False) -> tuple[Any, ...]:
        given = pilot_input(problem, np.bool_(trapped), orbitals, iterations, realigns)
        return pilot_shape(request, slots), *given

    program = quick_jit(pilot)
    (shapes, _), _ = program.start(*arguments(False, slots))
    meanwhile(zeros_like(shapes), slots)

    def finished(trapped: bool, slots: int, running: Any) -> tuple[Start, PilotReport]:
        start, found = from_first_host(running)
        if orbitals and orbitals.is_positive and not (start.realigns or found.sign > _FAINT_SIGN):
            return finished(trapped, slots, program(*arguments(trapped, slots, True)))
        # Its tail may lack room, since the main run can have more.
        needed = slots_for(float(np.nan_to_num(found.phonons)) / 2)
        if needed <= slots or not has_sign(problem, found):
            return start, found
        return finished(trapped, needed, program(*arguments(trapped, needed, start.realigns)))

    starts = (False, True)[: 1 + bool(state.phonons > TRAPPED_PHONONS)]
    running = {trapped: program(*arguments(trapped, slots)) for trapped in starts}
    pilots = [finished(trapped, slots, each) for trapped, each in running.items()]
    return sorted(pilots, key=lambda each: np.nan_to_num(each[1].energy, nan=np.inf))


def has_sign(problem: Problem, found: PilotReport) -> bool:
    return bool(found.sign >= readout.lowest_sign(problem, _PILOT_WALKERS))


def rivalry(found: PilotReport, other: PilotReport, parts: Parts) -> list[str]:
    """A doubt, if the other start stayed in a basin of its own that is about as deep."""
    counts = sorted([float(found.phonons), float(other.phonons)])
    apart = math.sqrt(counts[1]) - math.sqrt(counts[0]) > 1  # by two of Poisson's widths
    if not apart or other.energy - 4 * other.error > parts.energy.mean + 4 * parts.energy.error:
        return []
    return [
        f"a large and a small polaron, with about {counts[0]:.2g} and {counts[1]:.3g} open lines, "
        "have the same energy within the pilots' errors"
    ]
