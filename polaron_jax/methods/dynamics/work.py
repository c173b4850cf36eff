"""What a round costs, in the numbers that its tables gather. Any machine counts these alike."""

import math
from typing import NamedTuple

import numpy as np

from polaron_jax.methods.dynamics.evolution import BLOCK
from polaron_jax.methods.dynamics.question import Question
from polaron_jax.methods.dynamics.sampler import CHECK_EVERY, DynamicsSampler, Start
from polaron_jax.methods.dynamics.signals import System
from polaron_jax.methods.dynamics.sizes import Wish
from polaron_jax.methods.dynamics.spectral_range import STABLE
from polaron_jax.sampling.base import STREAMS

_FIELD_COLUMNS = 6  # the cost of a term's field from one branch, in entries of a table


class Guess(NamedTuple):
    cells: int
    steps: float
    for_a_row: float  # of the shallow basis


def guessed_work(question: Question, wish: Wish) -> Guess:
    """Before there are any tables."""
    lattice = question.lattice
    energies = np.ptp(question.levels) + 5 * question.coupling_size + 2 * question.mean_phonon(1)
    steps = wish.duration * energies / STABLE
    columns = 4 + (len(lattice.hops.row) + 4 * len(lattice.couplings.term)) / lattice.orbitals
    checks = 24 if question.is_quantum.any() else 6  # in shallow batches
    cells, batches = 1, 160.0  # one stream, whose single cell does not vectorise
    if question.is_sampled:
        cells = math.prod(lattice.sites or (wish.length,) * lattice.dim)
        batches = STREAMS * (1 + checks / CHECK_EVERY)
    stages = 9 if question.is_current else 6 * lattice.orbitals
    return Guess(cells, steps, 2 * stages * steps * cells * columns * batches)


def work_of(sampler: DynamicsSampler, start: Start) -> float:
    """Of one round. All axes count as one, so that a tensor is as accurate as one direction."""

    def entries(system: System) -> float:
        h = system.h
        columns = 3 + len(h.fixed.source) + 2 * len(h.driven.source)
        field = _FIELD_COLUMNS * math.prod(system.heat.coupling.shape[:2]) if system.heat else 0
        return columns * h.fixed.source.shape[1] * (1 if h.fixed.weight.im is None else 1.5) + field

    draft, shallow, middle, deep = map(entries, start)
    every = shallow + draft * sampler.drafts * (sampler.drafts > 1)
    checks = middle + deep + shallow * (2 + 2 * sampler.is_cut)
    batches = STREAMS * (every + checks / CHECK_EVERY) if sampler.is_sampled else every + checks
    stages = 9 if sampler.tries else 4
    return 2 * stages * BLOCK * sampler.clock.blocks * math.prod(sampler.grid.shape) * batches
