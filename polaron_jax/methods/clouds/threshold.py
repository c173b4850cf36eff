"""Where the continuum begins: the least energy of a polaron at any k and one free phonon."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polaron_jax.methods.clouds.cost import Meter
from polaron_jax.methods.clouds.linear import lowest
from polaron_jax.methods.clouds.links import with_factors
from polaron_jax.methods.clouds.moves import moves_of
from polaron_jax.methods.clouds.search import Search
from polaron_jax.methods.clouds.space import Space
from polaron_jax.methods.clouds.symmetry import group_of, is_nodeless, no_symmetry
from polaron_jax.models.cells import band_minima
from polaron_jax.models.spaces import SOME_MOMENTA
from polaron_jax.models.table import Table

_ENOUGH = 1e-7  # of a phonon's energy
_TRIES = 4  # of a momentum, in one basis


class Continuum:
    """Of one table and one total momentum. Equal ones share their results, as along a band."""

    def __init__(self, table: Table, p: np.ndarray, noise: float) -> None:
        _, (mode, *_), coupling = table.coupling.listed()
        self.table, self.noise, self.modes = table, noise, np.unique(mode[coupling != 0])
        self.is_flat = not table.modes.amplitudes[1:, self.modes].any()
        self.at_rest = table.modes.at(0 * p).real[self.modes].min(initial=np.inf)  # a phonon's
        self.p = 0 * p if self.is_flat else p
        parts = table.band, table.modes, table.coupling
        self._key = *((x.cells, x.amplitudes.tobytes()) for x in parts), self.p.tobytes(), noise

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Continuum) and self._key == other._key

    def phonon(self, k: np.ndarray) -> np.ndarray:
        """The least energy of one that leaves the carrier with k, as matrices (k, 1, 1)."""
        return self.table.modes.at(k - self.p).real[:, self.modes].min(1)[:, None, None]


class Edge(NamedTuple):
    energy: float
    truncation: float


@lru_cache(maxsize=2)
def bare_edge(continuum: Continuum) -> tuple[np.ndarray, float]:
    """The carrier's momentum there, and the energy."""
    table, unit = continuum.table, np.eye(continuum.table.orbitals)
    return band_minima(lambda k: table.band.at(k) + continuum.phonon(k) * unit, table.dim)[0]


@lru_cache(maxsize=2)
def edge(continuum: Continuum, seconds: float) -> Edge:
    """To within what about so many seconds allow."""
    table, noise, k = continuum.table, continuum.noise, bare_edge(continuum)[0]
    moves, meter, anywhere = moves_of(table, k, noise), Meter(), SOME_MOMENTA[0, : len(k)]
    if not (is_known := continuum.is_flat and is_nodeless(moves)):  # then no other k is lower
        k = _lowest_momentum(
            continuum, Search(Space(moves, no_symmetry(moves)), 0, anywhere, meter), k
        )[0]
        moves = moves_of(table, k, noise)
    group = group_of(moves, 0 * k, noise) if is_known else no_symmetry(moves)
    search = Search(Space(moves, group), 0, anywhere, meter)
    while not search.is_ready or (
        search.energy()[1] > _ENOUGH * search.space.quantum + search.rounding
        and meter.seconds < seconds / 2
    ):
        search.climb()
    energy, truncation = search.energy()
    gain = 0 if is_known else _lowest_momentum(continuum, search, k)[1]
    return Edge(energy + continuum.phonon(k[None]).item() - gain, truncation + gain)


def _lowest_momentum(
    continuum: Continuum, search: Search, k: np.ndarray
) -> tuple[np.ndarray, float]:
    """In the basis of a search at k; and how much lower the edge lies there.

    A few states from different momenta span the polaron well in the whole zone, so H is projected
    on those. The state at the minimum that this shows is added, and so on.
    """
    rung, quantum = search.rungs[-1], search.space.quantum
    matrix, move = rung.links.matrix, rung.links.move
    shifts, which = np.unique(search.space.moves.shift, axis=0, return_inverse=True)
    which, waves = which[move], [rung.waves[0].astype(complex)]

    parts = [with_factors(matrix, row[which]) for row in np.eye(len(shifts))]
    start = rung.energies[0] + continuum.phonon(k[None]).item()
    best, trial, energy = k, k + SOME_MOMENTA[0, : len(k)] / 3, start
    for _ in range(_TRIES):
        there = with_factors(matrix, np.exp(1j * shifts @ (trial - k))[which])
        waves.append(lowest(there, rung.softness, waves[-1][None], 1e-10 * quantum)[1][0])
        basis = np.linalg.qr(np.array(waves).T)[0]
        small = np.array([basis.conj().T @ (part @ basis) for part in parts])

        def projected(momenta: np.ndarray, small: np.ndarray = small) -> np.ndarray:
            bloch = np.tensordot(np.exp(1j * (momenta - k) @ shifts.T), small, 1)
            return bloch + continuum.phonon(momenta) * np.eye(small.shape[1])

        trial, lower = band_minima(projected, len(k))[0]
        if lower > energy - _ENOUGH * quantum:
            break
        best, energy = trial, lower
    return best, start - energy
