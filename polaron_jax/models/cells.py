"""The cells and momenta of a periodic lattice, and the bottom of a band."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FINE_GRID = {1: 64, 2: 16, 3: 8}  # momenta on an axis that stand for an infinite lattice's phonons
_SEARCH_GRID = {1: 256, 2: 48, 3: 18}
_MOST_VALLEYS = 48  # the order of the cubic group


def cells_of(shape: tuple[int, ...]) -> np.ndarray:
    """Shape (cells, dim), in the order of the arrays, with the origin in the middle."""
    middle = np.array(shape) // 2
    return (np.indices(shape).reshape(len(shape), -1).T + middle) % shape - middle


def momenta_of(shape: tuple[int, ...]) -> np.ndarray:
    return 2 * np.pi * cells_of(shape) / shape


def index_of(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), shape, mode="wrap")


class Minimum(NamedTuple):
    k: np.ndarray
    energy: float


def band_minima(
    band: Callable[[np.ndarray], np.ndarray], dim: int, within: float = 0, flat: float = 0
) -> list[Minimum]:
    """The lowest minimum of the matrices `band(k)`, and all others `within` that of it.

    One that dips by less than `flat` below a point of symmetry is moved to that point.
    """

    def lowest(k: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(band(k.reshape(-1, dim)))[:, 0].reshape(k.shape[:-1])

    shape, around = (_SEARCH_GRID[dim],) * dim, cells_of((3,) * dim)
    grid, energies = momenta_of(shape), lowest(momenta_of(shape))
    neighbours = energies[index_of(cells_of(shape)[:, None] + around, shape)]
    # Between the points, a valley may be deeper by as much as its walls rise.
    is_candidate = (energies <= neighbours.min(1)) & (
        2 * energies - neighbours.max(1) <= energies.min() + within
    )
    k = grid[np.flatnonzero(is_candidate)[np.argsort(energies[is_candidate], kind="stable")]][
        :_MOST_VALLEYS
    ]
    noise = 1e-7 * np.ptp(energies)  # a point of symmetry is not left for less
    for reach in np.repeat(np.pi / shape[0] * 0.5 ** np.arange(12), 3):
        trials = k[:, None] + reach * around
        k = trials[np.arange(len(k)), (lowest(trials) + noise * around.any(1)).argmin(1)]
    symmetric = np.pi * np.round(k / np.pi)
    between = lowest(np.linspace(k, symmetric, 5))
    k = np.where((np.ptp(between, 0) < flat)[:, None], symmetric, k)
    found: list[Minimum] = []
    for point, energy in sorted(zip(k, lowest(k), strict=True), key=lambda each: each[1]):
        is_new = all(np.abs(np.sin((point - other) / 2)).max() > 0.01 for other, _ in found)
        if not found or (is_new and energy <= found[0].energy + within):
            found.append(Minimum(point, float(energy)))
    return found


def lowest_on_lattice(
    band: Callable[[np.ndarray], np.ndarray], bottom: np.ndarray, sites: int
) -> np.ndarray:
    """Among the momenta of a periodic lattice. `bottom` is the infinite lattice's minimum."""
    dim, step = len(bottom), 2 * np.pi / sites
    k = momenta_of((sites,) * dim) if sites <= _SEARCH_GRID[dim] else np.zeros((0, dim))
    # On a larger lattice it lies beside the floor of some valley.
    floors = np.array([bottom, *(x.k for x in band_minima(band, dim, np.inf))])
    near = np.round(floors / step)[:, None] + cells_of((5,) * dim)
    k = np.vstack([step * near.reshape(-1, dim), k])
    energies = np.linalg.eigvalsh(band(k))[:, 0]
    return k[np.argmax(energies <= energies.min() + 1e-9 * np.ptp(energies))]
