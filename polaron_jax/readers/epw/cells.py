"""The Wigner-Seitz cells on which EPW's tables lie, and the weight of each entry."""

import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.checks import InputError
from polaron_jax.models.cells import cells_of, index_of
from polaron_jax.readers.epw.files import Matrices, Structure, numbers_of, reading, words_of
from polaron_jax.readers.epw.options import Options

_TIE = 1e-6  # in alat²: EPW takes squared distances this close for equal


class Cells(NamedTuple):
    vectors: Shaped[np.ndarray, "cells 3"]
    weights: Shaped[np.ndarray, "cells from to"]  # with axes of length one without use_ws


def nearest_images(
    cells: np.ndarray, grid: Any, lattice: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The images R of `cells` that bring R + shift nearest to the origin, for each of `shifts`.

    Returns each one's shift and cell as indices, R, and its share of a tie.
    """
    supercell = np.asarray(grid)[:, None] * lattice
    around, found = cells_of((5, 5, 5)), []
    steps = around @ supercell
    for index, shift in enumerate(shifts):
        home = (
            cells
            - np.round((cells @ lattice + shift) @ np.linalg.inv(supercell)).astype(int) * grid
        )
        distances = 2 * (home @ lattice + shift) @ steps.T + (steps**2).sum(1)
        is_nearest = distances < distances.min(1, keepdims=True) + _TIE
        cell, image = np.nonzero(is_nearest)
        found.append(
            (0 * cell + index, cell, home[cell] + around[image] * grid, 1 / is_nearest.sum(1)[cell])
        )
    return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]


def rebuilt(grid: Any, lattice: np.ndarray, start: np.ndarray, end: np.ndarray) -> Cells:
    """EPW's order: by the first pair that has a cell, and then by its three numbers."""
    shifts = (end - start[:, None]).reshape(-1, 3)
    pair, _, vectors, shares = nearest_images(cells_of(grid), grid, lattice, shifts)
    distinct, first, which = np.unique(vectors, axis=0, return_index=True, return_inverse=True)
    weights = np.zeros((len(distinct), len(shifts)))
    weights[which.ravel(), pair] = shares
    order = np.argsort(pair[first], kind="stable")
    return Cells(distinct[order], weights[order].reshape(-1, len(start), len(end)))


def cells_from_file(path: Path) -> list[Cells]:
    with reading(path):
        numbers = numbers_of(words_of(path))
        *counts, orbitals, atoms = map(int, numbers[:5])
        shapes, rest, found = (
            [(orbitals, orbitals), (atoms, atoms), (orbitals, atoms)],
            numbers[5:],
            [],
        )
        for count, shape in zip(counts, shapes, strict=True):
            rows, rest = np.split(rest, [count * (4 + math.prod(shape))])
            rows = rows.reshape(count, 4 + math.prod(shape))
            ties = rows[:, 4:].reshape(count, *shape)  # a zero drops the entry
            found.append(
                Cells(rows[:, :3].astype(int), np.where(ties > 0, 1 / np.maximum(ties, 1), 0))
            )
    return found


def grid_of(cells: Cells) -> tuple[int, ...] | None:
    """The grid on which each class of cells has the weight one."""
    weights = cells.weights[:, 0, 0]
    count = round(weights.sum())
    for a, b in itertools.product([n for n in range(1, count + 1) if count % n == 0], repeat=2):
        grid = a, b, count // (a * b)
        if count % (a * b) == 0 and np.allclose(
            np.bincount(index_of(cells.vectors, grid), weights, count), 1
        ):
            return grid
    return None


def as_written(path: Path) -> Options:
    """What wigner.fmt shows of the run that wrote it."""
    if not path.exists():
        return Options()
    electrons, phonons, _ = cells_from_file(path)
    with reading(path):
        use_ws = True if electrons.weights[0].size * phonons.weights[0].size > 1 else None
        return Options(grid_of(electrons), grid_of(phonons), use_ws)


def find_cells(
    folder: Path, options: Options, structure: Structure, matrices: Matrices
) -> tuple[list[Cells], tuple[int, ...]]:
    """Those of the electrons, the phonons and the vertex; and the phonons' grid."""
    if (path := options.file(folder, "wigner")).exists():
        found, source = cells_from_file(path), f"{path} does"
    elif options.k_grid is None or options.q_grid is None or options.use_ws is None:
        raise InputError(
            f"{folder} has no wigner.fmt, which EPW writes from Quantum ESPRESSO 7.4 on. Put "
            "EPW's input file in the folder, or give k_grid, q_grid and use_ws "
            "(--k-grid, --q-grid and --use-ws)"
        )
    elif (
        math.prod(options.k_grid) > matrices.counts[0]
        or math.prod(options.q_grid) > matrices.counts[1]
    ):
        raise InputError(
            f"the grids {options.k_grid} and {options.q_grid} have more points than "
            f"{folder / 'epwdata.fmt'} has cells. Do they come from the same run?"
        )
    else:
        orbitals, atoms = (
            (structure.centres, structure.positions) if options.use_ws else np.zeros((2, 1, 3))
        )
        pairs = (
            (options.k_grid, orbitals, orbitals),
            (options.q_grid, atoms, atoms),
            (options.q_grid, orbitals, atoms),
        )
        found = [rebuilt(grid, structure.lattice, start, end) for grid, start, end in pairs]
        source = (
            f"the grids {options.k_grid} and {options.q_grid} with use_ws = {options.use_ws} do"
        )
    counts, grid = tuple(len(cells.vectors) for cells in found), grid_of(found[1])
    sizes = (1, 1), (len(structure.centres), len(structure.masses))
    if counts != matrices.counts or grid is None or found[2].weights.shape[1:] not in sizes:
        raise InputError(
            f"{source} not fit {folder / 'epwdata.fmt'}: {counts} cells against {matrices.counts}. "
            "Do they come from the same run?"
        )
    return found, grid
