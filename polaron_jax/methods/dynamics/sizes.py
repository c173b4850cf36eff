"""The sizes of a run, and its sampler and tables from them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polaron_jax.methods.dynamics.evolution import BLOCK, Clock
from polaron_jax.methods.dynamics.question import Question
from polaron_jax.methods.dynamics.sampler import DynamicsSampler, Start
from polaron_jax.methods.dynamics.spectral_range import stable_step
from polaron_jax.methods.dynamics.survey import DRAFTS, reach_of, round_up, system_of, zero_of
from polaron_jax.methods.dynamics.tables import Basis
from polaron_jax.probing.units import Units
from polaron_jax.results.shared import Opaque
from polaron_jax.sampling.batches import Batch, power_of_two

_FEWEST_CELLS = {1: 64, 2: 12, 3: 6}
_FREE_PATHS = {1: 14, 2: 5, 3: 3}  # on an axis; a walk finds its way back sooner on a chain
_ACCURATE = 0.4  # the step, times the size of the coupling
_FILLING = 2**31  # bytes of the deep basis, at which the shallow one keeps an accelerator busy
_TRIES = 8  # fields that are cooled for one that is followed, if weights vary by their own size
_STRETCH = 128  # cells times lanes, from which a kernel runs at its full speed


class Wish(NamedTuple):
    rows: int  # of the shallow basis
    length: int  # cells on each axis of an infinite lattice
    duration: float
    refinement: int = 1  # of the step
    may_draft: bool = True


def first_wish(question: Question) -> Wish:
    lattice, memory = question.lattice, question.memory
    # Until the phonons have turned twice, a dead signal may revive, or a bound carrier go free.
    turns = min(12 / question.mean_phonon(-1), 7 / (question.eta or 1e-30))
    duration = max(7 * memory, turns * question.is_quantum.any())
    paths = _FREE_PATHS[lattice.dim] * question.speed * memory / (1 if question.is_current else 4)
    length = 2 * round_up(max(paths, _FEWEST_CELLS[lattice.dim], lattice.resolving) / 2)
    if not question.is_quantum.any():
        return Wish(lattice.orbitals, length, duration)
    return Wish((32 if question.is_sampled else 128) * lattice.orbitals, length, duration)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """All that a run has chosen."""

    question: Question
    bases: tuple[Basis, ...]  # of the draft, shallow, middle and deep
    zero: float
    step: float
    sampler: DynamicsSampler

    @property
    def times(self) -> int:
        return BLOCK * self.sampler.clock.blocks

    def __str__(self) -> str:
        cells = math.prod(self.sampler.cells)
        return f"{self.bases[-1].rows} clouds{f', {cells} cells' * (cells > 1)}, {self.times} steps"

    def start(self, question: Question) -> Start:
        cells = self.sampler.cells
        heat = question.heat(cells) if question.is_sampled else None
        return Start(*(system_of(x, question, heat, self.zero, self.step) for x in self.bases))


class Sizes(Opaque):
    """A plan as users hold it, to run a like model under `jit`."""

    def __init__(self, plan: Plan, units: Units) -> None:
        self.plan, self.units = plan, units

    def __repr__(self) -> str:
        plan, unit = self.plan, self.units.unit
        return (
            f"Sizes({[basis.rows for basis in plan.bases[1:]]} clouds, cells {plan.sampler.cells}, "
            f"{plan.times} steps of {plan.step / unit:.3g})"
        )


def _tries(question: Question, cells: int, coolings: float) -> int:
    """As many as the weights' spread repays. A run takes as long as so many `coolings`."""
    heights = (question.levels - question.levels.min()) / question.temperature
    states = cells * np.exp(-heights).sum() ** 2 / np.exp(-2 * heights).sum() / len(heights)
    # The relative variance of a weight, as if nothing hopped out of the field's wells.
    variance = math.exp(min(question.field_size / question.temperature, 10) ** 2) / states
    return power_of_two(min(_TRIES * variance, coolings / 2), 1, 16)


def _drafts(question: Question, draft: Basis, shallow: Basis) -> int:
    """They may cost as much as two shallow runs. Fewer than four would not repay that."""
    lattice = question.lattice
    field = math.prod(lattice.waves(lattice.grid).coupling.shape[:2])  # a row for each
    count = power_of_two(2 * (shallow.rows + field) / (draft.rows + field), 1, DRAFTS)
    return count if count >= 4 else 1


def plan_of(question: Question, wish: Wish, bases: tuple[Basis, ...], batch: Batch) -> Plan:
    lattice, deep = question.lattice, bases[-1]
    zero = zero_of(deep, question)
    drafts = _drafts(question, *bases[:2]) if question.is_sampled and wish.may_draft else 1
    steps = [stable_step(each, question, zero) for each in bases[drafts == 1 :]]
    step = min(*steps, _ACCURATE / (question.coupling_size + 1e-30)) / wish.refinement
    blocks = round_up(wish.duration / step / BLOCK)
    cooling = round_up(0.5 / question.temperature / step) if question.is_current else 0
    cells = lattice.sites or (wish.length,) * lattice.dim
    cells = cells if question.is_sampled else (1,) * lattice.dim
    tries = _tries(question, math.prod(cells), BLOCK * blocks / cooling) if cooling else 0
    on_cpu = power_of_two(_STRETCH / math.prod(cells), 1, _STRETCH) if question.is_sampled else 1
    bytes_each = 12 * max(1 + len(question.axes), 2) * batch.itemsize * deep.rows * math.prod(cells)
    filling = _FILLING // bytes_each + 32
    lanes = batch._replace(cost=1).width(bytes_each, on_cpu, filling, "in real time")["lanes"]
    sampler = DynamicsSampler(
        lanes if question.is_sampled else 1,
        batch.parallel,
        cells,
        reach_of(deep),
        lattice.orbitals,
        Clock(blocks, cooling),
        tries,
        drafts,
        question.is_sampled,
        question.is_sampled and not lattice.sites,
    )
    return Plan(question, bases, zero, step, sampler)
