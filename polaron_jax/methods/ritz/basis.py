"""The complex frequencies of a spectrum's basis.

They are rough estimates from the states with one phonon. A poor choice would only make the basis
poor, which the truncation error then shows.
"""

import numpy as np

from polaron_jax.methods.ritz.elements import NODES, Basis
from polaron_jax.probing.extent import extent
from polaron_jax.probing.one_phonon import OnePhonon

_COARSE_NODES = 4  # across the whole spectrum, if the user asks for only a part of it
_DEPTH = 12  # of the continued fraction that dresses a segment
# The lines that keep the miss near 1% on Holstein chains, by the phonon number at second order.
_LINES = (0.1, 6), (0.28, 8), (np.inf, 10)


def default_lines(states: OnePhonon) -> int:
    lines = next(lines for most, lines in _LINES if extent(states).phonons <= most)
    return lines if len(states.bare) == 1 else min(lines, 8)


def choose_basis(
    states: OnePhonon, wanted: np.ndarray, eta: float, lines: int, on_lattice: bool, dtype: np.dtype
) -> Basis:
    low, high, *_ = extent(states)
    low, high = low - eta, high + eta
    first, last = np.clip([wanted.min() - 5 * eta, wanted.max() + 5 * eta], low, high)
    nodes = _spread(low, high, NODES, eta)
    if 0 < last - first < 0.6 * (high - low):
        fine = _spread(first, last, NODES - _COARSE_NODES, eta)
        nodes = np.sort(np.r_[fine, _spread(low, high, _COARSE_NODES, eta)])
    # A continuum has no momentum average. With thermal phonons, a sector has no one energy.
    dressed = on_lattice and states.phonon.min() >= 0
    z = np.array([nodes - dressed * _dressing(states, nodes, n) for n in range(1, lines + 1)])
    return Basis(*(np.asarray(x, dtype) for x in (z.real, z.imag, low, high - low)))  # type: ignore[arg-type]


def _spread(low: float, high: float, count: int, eta: float) -> np.ndarray:
    return np.linspace(low, high, count) + 0.5j * max((high - low) / count, eta)


def _dressing(states: OnePhonon, z: np.ndarray, lines: int) -> np.ndarray:
    """The self-energy of a segment under `lines` phonons, in Berciu's momentum average."""
    electron, strength = states.levels()
    total, tail = strength.sum(), 0 * z
    if total == 0:
        return tail
    levels = (electron + states.phonon[:, None]).ravel()
    quantum = strength.sum(1) @ states.phonon / total
    for count in range(lines + _DEPTH, lines, -1):
        loop = 1 / (z[:, None] - (count - 1) * quantum - levels) @ strength.ravel()
        tail = count * loop / (1 - loop * tail / total)
    return tail
