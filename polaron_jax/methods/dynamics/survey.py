"""Choosing a basis by measurement.

A trial run on a basis three times as large gives each cloud's weight, and the heaviest are kept.
It also shows what the others do to a kept row c: the constant Σ_c that best fits (H_out ψ)_c
shifts the row where the states outside are virtual, and drains it where a real phonon flies off.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Shaped
from scipy import sparse

from polaron_jax.methods.dynamics.bath import Bath
from polaron_jax.methods.dynamics.clouds import Clouds, Moves, States, rows_of
from polaron_jax.methods.dynamics.evolution import BLOCK, Clock, Grid
from polaron_jax.methods.dynamics.question import Question
from polaron_jax.methods.dynamics.signals import System, draw_noise, first_wave, followed
from polaron_jax.methods.dynamics.spectral_range import lowest_line, stable_step
from polaron_jax.methods.dynamics.tables import (
    Basis,
    basis_of,
    current,
    hamiltonian,
    values_of,
    widened,
)
from polaron_jax.xla.options import quick_jit

DEEPER = 4  # times the rows, from one basis to the next
DRAFTS = 8  # which together have the rows of the shallow basis
_OVERSIZE, _TRIALS = 3, 2
_GROWTH = 0.3  # of the rows, between two looks at the neighbours
_HOP_SHARE = 0.7  # of a state's weight, which a guess gives to the state one hop further
_WEIGHTLESS = 1e-10  # of the heaviest state
_DRAIN = 0.7  # times the coupling to the outside: on a chain, this reflects little at any speed
_TRIAL_CELLS = {1: 32, 2: 8, 3: 4}
_SNAPSHOTS = 32
_FADING = 1.25  # by which the logarithm of a wave's importance falls over a trial


def zero_of(basis: Basis, question: Question) -> float:
    """The middle of the energies that matter, where a step is most accurate."""
    if not question.is_current:
        return float(np.trace(question.bare).real) / len(question.bare)
    p = 0 * question.p if question.lattice.sites else question.lattice.bottom.k
    lowest = lowest_line(basis, question, p)
    return lowest + min(1.5 * question.temperature, np.ptp(question.levels) / 2)


def system_of(basis: Basis, question: Question, heat: Any, zero: float, step: float) -> System:
    lattice, dtype = question.lattice, question.dtype
    h = hamiltonian(basis, lattice, question.p, zero, dtype)
    j = tuple(current(basis, lattice, axis, dtype) for axis in question.axes)
    height = 0.5 / question.temperature if question.is_current else 0
    return System(h, j, heat, np.asarray(step, dtype), lattice.xp.asarray(height, dtype))


def reach_of(basis: Basis) -> int:
    return int(np.abs(basis.clouds.links.offset).max())


def round_up(count: float) -> int:
    """To 1, 2, 3, 4, 6, 8, 12, …, so that similar runs share their compiled code."""
    power = 2 ** max(math.floor(math.log2(max(count, 1))), 0)
    return next(size for size in (power, 3 * power // 2, 2 * power) if size >= count)


class Trial(NamedTuple):
    basis: Basis
    waves: Shaped[np.ndarray, "rows *cells snapshots"]  # each weighted by how much its time matters

    @property
    def weights(self) -> np.ndarray:
        flat = self.waves.reshape(len(self.waves), -1)
        return np.vecdot(flat, flat).real.astype(float)

    def heaviest(self, rows: int) -> np.ndarray:
        is_empty = np.arange(self.basis.rows) < self.basis.clouds.lattice.orbitals
        return np.argsort(-np.where(is_empty, np.inf, self.weights), kind="stable")[:rows]


def choose_bases(
    question: Question, rows: int, duration: float, check_stop: Callable[[], None]
) -> tuple[Basis, ...]:
    """A draft, and three from `rows` up. The deepest has its own survey if its bath is finer."""
    if question.direction is not None:  # the other currents need much the same clouds
        question = replace(question, axes=question.direction[None])
    modes, counts = (
        question.lattice.waves(question.lattice.grid),
        [rows * DEEPER**i for i in range(3)],
    )
    coarse, fine = (Bath(modes, question.is_quantum, count) for count in counts[1:])
    if not fine.count:  # there are no quanta to choose from
        clouds = Clouds(question.lattice, fine)
        states = clouds.empty()
        return (basis_of(clouds, states, clouds.moves(states), 0j * states.orbital),) * 4
    first = second = _survey(question, fine, counts[2], duration, check_stop)
    if not coarse.has_form_of(fine):
        first = _survey(question, coarse, counts[1], duration, check_stop)
    fewer = max(rows // DRAFTS, question.lattice.orbitals), *counts[:2]
    return *(_cut_to(x, first, question) for x in fewer), _cut_to(counts[2], second, question)


def _survey(
    question: Question, bath: Bath, rows: int, duration: float, check_stop: Callable[[], None]
) -> Trial:
    clouds = Clouds(question.lattice, bath)
    states, weights, clock = clouds.empty(), np.ones(question.lattice.orbitals), None
    for _ in range(_TRIALS):
        check_stop()
        basis = _grown(clouds, question, states, weights, _OVERSIZE * rows)
        clock = clock or _trial_clock(basis, question, duration / 2)
        trial = Trial(basis, _snapshots(basis, question, clock))
        kept = trial.heaviest(rows)
        states, weights = basis.states.chosen(kept), trial.weights[kept]
    return trial


def _grown(
    clouds: Clouds, question: Question, states: States, weights: np.ndarray, rows: int
) -> Basis:
    """Adds the neighbours that a guess finds heaviest, and drains the edge."""
    while True:
        moves = clouds.moves(states)
        outward = moves.chosen((rows_of(moves.key, states) < 0) & (moves.amplitude >= 0))
        squares = np.abs(values_of(outward, clouds, question.lattice, 0 * question.p)) ** 2
        guesses = weights[outward.source] * _shares(question, states, outward, squares)
        falling = np.argsort(-guesses, kind="stable")[
            : np.sum(guesses > _WEIGHTLESS * weights.max())
        ]
        room = min(rows - len(weights), max(int(_GROWTH * len(weights)), 4))
        best = falling[np.sort(np.unique(outward.key[falling], return_index=True)[1])[:room]]
        if not len(best):
            drain = _DRAIN * np.sqrt(np.bincount(outward.source, squares, len(weights)))
            return basis_of(clouds, states, moves, -1j * drain)
        states = states.joined(clouds.targets(states, outward.chosen(best)))
        weights = np.r_[weights, guesses[best]]


def _shares(question: Question, states: States, moves: Moves, squares: np.ndarray) -> np.ndarray:
    """A guess at each move's target's weight, over its source's."""
    keeps_quanta = (moves.added > 0) == (moves.removed > 0)
    free = _HOP_SHARE * squares / squares[keeps_quanta].max(initial=1e-30)
    phonon, quanta = question.mean_phonon(1), 1 + (states.quanta > 0).sum(1)[moves.source]
    excess = np.maximum(quanta * phonon - np.ptp(question.levels), phonon)  # over what a band gives
    return np.where(keeps_quanta, free, squares / (squares + excess**2 + question.speed**2))


def _trial_clock(basis: Basis, question: Question, duration: float) -> Clock:
    step = stable_step(basis, question, zero_of(basis, question))
    blocks = round_up(duration / step / BLOCK)
    stride = min(2 ** math.ceil(math.log2(max(blocks * BLOCK / _SNAPSHOTS, 1))), BLOCK)
    # A later trial may have higher energies.
    cooling = round_up(1 / question.temperature / step) if question.is_current else 0
    return Clock(blocks, cooling, stride)


def _trial_run(grid: Grid, clock: Clock, orbitals: int, system: System) -> Array:
    noise = draw_noise(np.zeros(2, np.uint32), grid, orbitals, system)  # type: ignore[arg-type]
    wave = first_wave(grid, clock, system, noise)[0]
    return followed(grid, clock, system, noise, wave, lambda x, _: lax.complex(*map(grid.inner, x)))


def _snapshots(basis: Basis, question: Question, clock: Clock) -> np.ndarray:
    lattice, zero = question.lattice, zero_of(basis, question)
    cells, lanes, heat = (1,) * lattice.dim, 1, None
    if question.is_sampled:
        cells = tuple(min(n, _TRIAL_CELLS[lattice.dim]) for n in lattice.grid)
        lanes, heat = max(_TRIAL_CELLS[1] // math.prod(cells), 1), question.heat(cells)
    grid = Grid(cells, lanes * (1 if question.is_current else lattice.orbitals), reach_of(basis))
    system = system_of(basis, question, heat, zero, stable_step(basis, question, zero))
    system = system._replace(h=widened(system.h, 4))
    waves = np.asarray(quick_jit(_trial_run, 3)(grid, clock, lattice.orbitals, system))
    waves = waves.reshape(len(waves), -1, basis.rows * math.prod(grid.shape))  # ψ, and perhaps jψ
    taper = np.exp(-_FADING * np.linspace(0, 1, len(waves)))
    scale = taper[:, None] / (np.linalg.norm(waves[0], axis=-1) + 1e-30)
    waves = waves * scale[..., None].astype(question.dtype)
    waves = np.moveaxis(waves.reshape(scale.size, basis.rows, *cells, -1), 0, -1)
    return waves.reshape(basis.rows, *cells, -1)


def _cut_to(rows: int, trial: Trial, question: Question) -> Basis:
    (basis, waves), kept = trial, trial.heaviest(rows)
    moves, is_kept = basis.moves, np.isin(np.arange(basis.rows), kept)
    values = values_of(moves, basis.clouds, question.lattice, question.p) * (moves.amplitude >= 0)
    inward, overlaps = is_kept[basis.target] & ~is_kept[moves.source], np.zeros(len(kept), complex)
    for offset in np.unique(basis.offsets[inward], axis=0):
        own = inward & (basis.offsets == offset).all(1)
        entries = values[own].astype(waves.dtype), (basis.target[own], moves.source[own])
        arriving = sparse.csr_array(entries, (basis.rows,) * 2)[kept] @ waves.reshape(
            basis.rows, -1
        )
        behind = np.roll(waves[kept], offset, range(1, waves.ndim - 1))
        overlaps += np.vecdot(behind.reshape(arriving.shape), arriving)
    edge = overlaps / (trial.weights[kept] + 1e-30) + basis.edge[kept]
    states = basis.states.chosen(kept)
    edge = edge.real + 1j * np.minimum(edge.imag, 0)
    return basis_of(basis.clouds, states, basis.clouds.moves(states), edge)
