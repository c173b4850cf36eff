"""The clouds from which a search starts: those of the bare carrier, and of self-trapped ones.

A barrier may part two kinds of polaron, and selection alone would never cross it.
"""

from typing import Any, NamedTuple

import numpy as np

from polaron_jax.methods.clouds.linear import Waves
from polaron_jax.methods.clouds.moves import NO_MODE, Moves
from polaron_jax.methods.clouds.names import Clouds
from polaron_jax.methods.clouds.space import Space

_MOST_TRAPS, _MOST_SLOTS = 6, 16
_CLOUDS = 128  # of a coherent state


class Seed(NamedTuple):
    energy: float
    floor: float  # below which no state of its kind is likely to lie
    ends: tuple[tuple[int, np.ndarray], ...]  # the orbitals and cells that the carrier is in
    wave: np.ndarray  # its amplitudes there
    slots: np.ndarray
    field: np.ndarray  # ⟨b⟩ in each slot


def bare_band(space: Space) -> np.ndarray:
    """H without phonons."""
    moves, band = space.all_moves, np.zeros((space.orbitals,) * 2, space.moves.amplitude.dtype)
    own = moves.mode == NO_MODE
    np.add.at(band, (moves.to[own], moves.source[own]), moves.amplitude[own])
    return band


def seeds_of(space: Space) -> list[Seed]:
    """From the lowest energy up."""
    moves, origin = space.moves, np.zeros(space.dim, int)
    trials: list[tuple[Any, np.ndarray]] = [
        (((a, origin),), np.ones(1)) for a in range(space.orbitals)
    ]
    bonds = moves.chosen((moves.change > 0) & (moves.shift.any(1) | (moves.source != moves.to)))
    for bond in map(Moves._make, zip(*bonds, strict=True)):
        if (bond.source, *origin) > (bond.to, *bond.shift):  # its partner is the same bond
            ends = (bond.source, origin), (bond.to, -bond.shift)
            phase = bond.amplitude / abs(bond.amplitude)
            trials += [(ends, np.array([1, side * phase]) / np.sqrt(2)) for side in (1, -1)]
    traps = sorted((_trap(space, *trial) for trial in trials), key=lambda seed: seed.energy)
    phonons = [np.abs(x.field) ** 2 for x in traps]
    deepest = max(
        x @ space.omegas[space.mode_of(y.slots)] for x, y in zip(phonons, traps, strict=True)
    )
    energies, vectors = np.linalg.eigh(bare_band(space))
    everywhere, none = tuple((a, origin) for a in range(space.orbitals)), np.zeros(0, int)
    seeds = [
        Seed(energy, energy - 2 * deepest, everywhere, vector, none, none)
        for energy, vector in zip(energies, vectors.T, strict=True)
    ]
    seeds += [x for x, count in zip(traps, phonons, strict=True) if count.sum() > 1][:_MOST_TRAPS]
    return sorted(seeds, key=lambda seed: seed.energy)


def _trap(space: Space, ends: tuple[tuple[int, np.ndarray], ...], wave: np.ndarray) -> Seed:
    """A carrier that stays at `ends`, with the phonons that it displaces."""
    moves, energy, spread, slots, forces = space.moves, 0.0, 0.0, [], []
    for (source, cell), before in zip(ends, wave, strict=True):
        starts = (moves.source == source) & ~moves.is_phonons
        energy += abs(before) ** 2 * space.levels[source]
        spread += abs(before) ** 2 * np.sum(np.abs(moves.amplitude[starts]) ** 2)
        for (to, its_cell), after in zip(ends, wave, strict=True):
            links = starts & (moves.to == to) & (moves.shift == cell - its_cell).all(1)
            amplitude = moves.amplitude * np.conj(after) * before
            energy += amplitude[links & (moves.change == 0)].real.sum()
            own = np.flatnonzero(links & (moves.change > 0))
            slots.append(space.slot(moves.mode[own], moves.place[own] + cell))
            forces.append(amplitude[own])
    places, which = np.unique(np.concatenate(slots), return_inverse=True)
    force = np.zeros(len(places), moves.amplitude.dtype)
    np.add.at(force, which, np.concatenate(forces))
    field = -force / space.omegas[space.mode_of(places)]
    binding = -np.vdot(force, field).real
    # Letting the carrier out of its well gains at most this much at second order.
    gain = min(spread / binding, binding) if binding else 0
    return Seed(energy - binding, energy - binding - gain, ends, wave, places, field)


def clouds_of(space: Space, seed: Seed) -> tuple[Clouds, Waves]:
    """The heaviest of its coherent state."""
    strongest = np.argsort(-np.abs(seed.field))[:_MOST_SLOTS]
    strongest = strongest[seed.field[strongest] != 0]
    quanta, wave = np.zeros((1, 1), int), np.ones(1)
    for field in seed.field[strongest]:
        mean = int(abs(field) ** 2)
        n = np.arange(max(mean - _CLOUDS, 0), mean + min(int(5 * abs(field)) + 4, _CLOUDS))
        logs = np.cumsum(np.log(abs(field) / np.sqrt(np.maximum(n, 1))))
        both = np.outer(wave, np.exp(logs - logs.max()) * (field / abs(field)) ** n).ravel()
        kept = np.argsort(-np.abs(both))[:_CLOUDS]
        quanta, wave = np.vstack([quanta[:, kept // len(n)], n[kept % len(n)]]), both[kept]
    mode, cell = space.mode_of(seed.slots[strongest]), space.cell_of(seed.slots[strongest])
    slots = np.array([np.r_[0, space.slot(mode, cell - here)] for _, here in seed.ends]).T
    orbitals = np.repeat([orbital for orbital, _ in seed.ends], len(wave))
    clouds = space.clouds(orbitals, slots.repeat(len(wave), 1), np.tile(quanta, len(seed.ends)))
    amplitudes = np.outer(seed.wave, wave).astype(space.moves.amplitude.dtype).reshape(1, -1)
    return space.distinct(clouds, amplitudes)
