"""A state's phonons, cell by cell around the carrier."""

import numpy as np

from polaron_jax.methods.clouds.readout import State

RADIUS = {1: 32, 2: 12, 3: 6}  # cells. It is fixed, since a trace must know the shape.
_HEAVIEST = 1 << 13  # clouds, from which the displacement is taken


def shape_of(dim: int, modes: int) -> tuple[int, ...]:
    return (2 * RADIUS[dim] + 1,) * dim + (modes,)


def occupation(state: State) -> np.ndarray:
    """⟨b†b⟩"""
    clouds = state.rung.clouds
    return _placed(state, clouds.slots, clouds.quanta * np.abs(state.wave) ** 2).real


def displacement(state: State) -> np.ndarray:
    """⟨b + b†⟩, with the phase of each b for which that is what the carrier couples to."""
    space, clouds, wave = state.space, state.rung.clouds, state.wave
    own = np.argpartition(-np.abs(wave), min(_HEAVIEST, len(wave) - 1))[:_HEAVIEST]
    row, column = np.nonzero(clouds.quanta[:, own])
    own = own[column]
    slots, before = clouds.slots[row, own], clouds.names[:, own]
    after = before - space.names_of(slots)
    known, keys = space.keys(clouds.orbital, clouds.names), space.keys(clouds.orbital[own], after)
    target = np.searchsorted(known, keys) % len(known)
    images = (after == after[0]).sum(0) / (before == before[0]).sum(0)
    factors = np.sqrt(clouds.quanta[row, own] * images) * (known[target] == keys)
    means = _placed(state, slots, factors * wave[target].conj() * wave[own])
    emissions = space.all_moves.chosen(space.all_moves.change > 0)
    gauge = np.ones(len(space.omegas), complex)
    gauge[emissions.mode] = emissions.gauge
    return 2 * (means * gauge).real


def _placed(state: State, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Summed in each slot of the window, and averaged over the images."""
    space = state.space
    distinct, which = np.unique(slots[slots > 0], return_inverse=True)
    sums = np.zeros(len(distinct), complex)
    np.add.at(sums, which, values[slots > 0].astype(complex))
    (mode, cells), radius = space.images(distinct), RADIUS[space.dim]
    image, seen = np.nonzero(np.abs(cells).max(-1) <= radius)
    window = np.zeros(shape_of(space.dim, len(space.omegas)), complex)
    np.add.at(window, (*(cells[image, seen] + radius).T, mode[image, seen]), sums[seen])
    return window / len(cells)
