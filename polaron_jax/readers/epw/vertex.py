"""EPW's vertex, streamed into Hermitian terms without the entries that do not matter."""

import math
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax import limits
from polaron_jax.checks import InputError
from polaron_jax.models.cells import cells_of, index_of
from polaron_jax.models.stencils import strongest
from polaron_jax.readers.epw.cells import Cells, nearest_images
from polaron_jax.readers.epw.files import Matrices, Structure, vertex_cells

_LOST = 1e-6  # of the sum of squares, at each of three cuts
_MOST_LOST = 1e-3  # where the table would otherwise pass its limit
_NOISE = 1e-4  # a smaller defect is rounding
_LEAST_HERMITIAN = 0.3  # a larger defect on the coarse grid is no noise


class Coarse(NamedTuple):
    """The entries c†(0, a) c(δ, b) that are kept, in pairs of adjoints."""

    offset: Shaped[np.ndarray, "entries 3"]
    row: np.ndarray
    column: np.ndarray
    partner: np.ndarray
    cells: np.ndarray
    values: Shaped[np.ndarray, "cells x entries"]
    lost: float
    squares: Shaped[np.ndarray, "electron_cells a b"]  # before any was dropped
    has_blanks: bool = False  # whether the file has a displacement with nothing but zeros

    @property
    def densities(self) -> np.ndarray:
        return np.flatnonzero(self.partner == np.arange(len(self.row)))


class Adjoints(NamedTuple):
    """The entries of a table (cells, a, b) that are kept, in pairs."""

    kept: np.ndarray  # flat indices
    entries: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # as the first of `Coarse`
    lost: float

    def as_coarse(self, cells: np.ndarray, values: np.ndarray, squares: np.ndarray) -> Coarse:
        return Coarse(*self.entries, cells, values, self.lost, squares)


def adjoints(squares: np.ndarray, vectors: np.ndarray, lost: float) -> Adjoints:
    """All but the share `lost` of the squares, and every density."""
    cell, row, column = np.indices(squares.shape).reshape(3, -1)
    partner = np.ravel_multi_index((opposite_cells(vectors)[cell], column, row), squares.shape)
    weights, is_density = (
        squares.ravel() + squares.ravel()[partner],
        partner == np.arange(len(partner)),
    )
    kept = np.union1d(strongest(weights, lost), np.flatnonzero(is_density))
    entries = vectors[cell[kept]], row[kept], column[kept], np.searchsorted(kept, partner[kept])
    return Adjoints(kept, entries, 1 - weights[kept].sum() / weights.sum())


def read_vertex(path: Path, matrices: Matrices, cells: list[Cells], scale: np.ndarray) -> Coarse:
    """Two passes over the file: to weigh the entries, and to keep those that matter."""
    electrons, _, vertex = cells
    atom = np.arange(len(scale)) // 3 % vertex.weights.shape[2]

    blanks: list[int] = []

    def blocks() -> Iterator[np.ndarray]:
        for block, weights in zip(vertex_cells(path, matrices), vertex.weights, strict=True):
            blanks.extend(np.flatnonzero(~block.any((1, 2, 3)) & weights.any(0)[atom]))
            yield block * electrons.weights * (weights.T[atom] * scale[:, None])[:, None, :, None]

    squares = reduce(np.add, ((np.abs(block) ** 2).sum(0) for block in blocks()))
    if not squares.any():
        raise InputError(f"{path} holds only zeros, as after an interrupted copy; copy it again")
    for lost in np.geomspace(_LOST, _MOST_LOST, 7):
        entries = adjoints(squares, electrons.vectors, lost)
        if len(entries.kept) * len(scale) * len(vertex.vectors) <= limits.EPW_ENTRIES:
            break
    else:
        raise InputError(
            f"{path}: the vertex is past the limit of {limits.EPW_ENTRIES:,} entries even without "
            f"the weakest {_MOST_LOST:.1%}; use fewer orbitals or coarser grids"
        )
    values = np.array(
        [block.reshape(len(scale), -1)[:, entries.kept].astype(np.complex64) for block in blocks()]
    )
    return entries.as_coarse(vertex.vectors, values, squares)._replace(has_blanks=bool(blanks))


def opposite_cells(vectors: np.ndarray) -> np.ndarray:
    place = {tuple(vector): index for index, vector in enumerate(vectors.tolist())}
    try:
        return np.array([place[tuple(vector)] for vector in (-vectors).tolist()])
    except KeyError:
        raise InputError("wigner.fmt is damaged: a cell lacks its opposite") from None


def on_grid(coarse: Coarse, grid: tuple[int, ...]) -> np.ndarray:
    """The values with the images of each cell added up, which is all that EPW computed."""
    total = np.zeros((math.prod(grid), *coarse.values.shape[1:]), np.complex64)
    for place, values in zip(index_of(coarse.cells, grid), coarse.values, strict=True):
        total[place] += values
    return total


def hermitian_defect(path: Path, coarse: Coarse, total: np.ndarray, grid: tuple[int, ...]) -> float:
    """On the coarse grid. A file of another shape, read as this one, has no such symmetry."""
    moved = index_of(cells_of(grid)[:, None] - coarse.offset, grid)
    mirror = total.transpose(0, 2, 1)[moved, coarse.partner].transpose(0, 2, 1).conj()
    defect = np.linalg.norm(total - mirror) / (2 * np.linalg.norm(total) or 1)
    if defect > _LEAST_HERMITIAN:
        raise InputError(
            f"{path} does not fit epwdata.fmt: read with its sizes, the vertex is not Hermitian. "
            "Do they come from the same run?"
        )
    # A computed vertex has noise in every entry; a made-up one with zeros has no defect.
    if defect > _NOISE and coarse.has_blanks:
        raise InputError(
            f"{path} has stretches of zeros, which make it less Hermitian by {defect:.1g}, as "
            "after an interrupted copy; copy it again"
        )
    return float(defect)


class Entries(NamedTuple):
    """A sparse vertex: one row for each atom's cell and entry of `Coarse`."""

    entry: np.ndarray
    cell: Shaped[np.ndarray, "rows 3"]
    values: Shaped[np.ndarray, "rows 3"]  # along the axes


def as_tabulated(coarse: Coarse, atom: int) -> Entries:
    cell, entry = np.indices((len(coarse.cells), len(coarse.row))).reshape(2, -1)
    return Entries(entry, coarse.cells[cell], coarse.values[cell, 3 * atom : 3 * atom + 3, entry])


def about_bonds(
    coarse: Coarse, total: np.ndarray, grid: tuple[int, ...], structure: Structure, atom: int
) -> Entries:
    """The coarse values, with the atom at its image nearest to the middle of each bond."""
    ends = (
        coarse.offset @ structure.lattice
        + structure.centres[coarse.row]
        + structure.centres[coarse.column]
    )
    shifts = (structure.positions[atom] - ends / 2).round(6)
    entry, cell, vectors, shares = nearest_images(cells_of(grid), grid, structure.lattice, shifts)
    return Entries(entry, vectors, total[cell, 3 * atom : 3 * atom + 3, entry] * shares[:, None])


def hermitian_terms(
    coarse: Coarse, atoms: list[Entries], is_hermitian: bool, keeps_all: bool = False
) -> tuple[dict[str, Any], float]:
    """The vertex's fields of `WannierTables`, and the share of its squares that they lose.

    The table's imaginary part is what an interpolation breaks of Hermiticity between its points.
    """
    own = np.arange(len(coarse.row))
    is_density = coarse.partner == own
    leaders = np.r_[own[is_density], own[own > coarse.partner]]
    place = np.zeros(len(own), int)
    place[leaders] = place[coarse.partner[leaders]] = np.arange(len(leaders))
    home = coarse.offset[leaders] // 2
    # An entry's adjoint has the atom's cell counted from the bond's other end.
    is_adjoint = own < coarse.partner
    origin = home[place] + coarse.offset * is_adjoint[:, None]
    moved = [each.cell - origin[each.entry] for each in atoms]
    box = tuple(2 * np.abs(np.concatenate(moved)).max(0) + 1)
    used = np.unique(np.concatenate([index_of(cells, box) for cells in moved]))
    table: Any = np.zeros((len(used), len(atoms), 2, len(leaders), 3), np.complex64)
    for atom, ((entry, _, values), cells) in enumerate(zip(atoms, moved, strict=True)):
        rows = np.searchsorted(used, index_of(cells, box))
        np.add.at(table[:, atom], (rows, is_adjoint[entry] * 1, place[entry]), values)
    there, back = table.transpose(2, 0, 1, 4, 3).reshape(2, len(used), -1, len(leaders))
    back = np.where(is_density[leaders], there, back)
    table = np.concatenate([(there + back) / 2, (there - back) / 2j], 2)
    table = table.real if is_hermitian else table
    factor = np.r_[np.where(is_density[leaders], 0.5, 1), np.full(len(leaders), 1j)]

    squares = (np.abs(table) ** 2).sum(1, dtype=float) * np.abs(factor)
    terms = np.union1d(
        strongest(squares.sum(0), _LOST), np.arange(len(factor) if keeps_all else is_density.sum())
    )
    rows = strongest(squares[:, terms].sum(1), _LOST)
    lost = 1 - squares[np.ix_(rows, terms)].sum() / squares.sum() if squares.any() else 0.0
    entry = np.tile(leaders, 2)[terms]
    fields = {
        "coupling_cells": cells_of(box)[used[rows]] * 1.0,
        "table": padded(table[rows][..., terms].T).T,
        "offset": coarse.offset[entry] * 1.0,
        "home": home[place[entry]] * 1.0,
        "ends": np.column_stack([coarse.row[entry], coarse.column[entry]]),
        "factor": factor[terms],
    }
    return {name: padded(values) for name, values in fields.items()}, float(lost)


def entries_of(
    table: np.ndarray, cells: Cells, offset: np.ndarray, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """From a table (electron cells, a, b, ...)."""
    place = {tuple(vector): index for index, vector in enumerate(cells.vectors.tolist())}
    return table[[place[tuple(vector)] for vector in offset.astype(int).tolist()], row, column]


def on_terms(table: np.ndarray, cells: Cells, terms: dict[str, Any]) -> np.ndarray:
    """An operator (electron cells, a, b, 3) as (2, 3, terms): each term's share of two halves."""
    offset, (row, column), factor = terms["offset"], terms["ends"].T, terms["factor"]
    there, back = (
        entries_of(table, cells, offset, row, column),
        entries_of(table, cells, -offset, column, row),
    )
    unit = np.sign(factor)[:, None] / 2
    return np.array([there * unit.conj(), back * unit]).mT


def halved(cells: np.ndarray, hopping: np.ndarray) -> dict[str, Any]:
    """The band's fields of `WannierTables`, from a Hermitian table."""
    side = np.sign(cells) @ [4, 2, 1]  # that of the first number that is not zero
    table = hopping[: len(cells)] * np.where(side, 1, 0.5)[:, None, None]
    return {"hopping_cells": padded(cells[side >= 0] * 1.0), "hopping": padded(table[side >= 0])}


def padded(values: np.ndarray) -> np.ndarray:
    """With zeros on its first axis, up to one of few lengths, so that crystals share programs."""
    step = max(2 ** (len(values).bit_length() - 3), 4)
    return np.pad(values, [(0, -len(values) % step)] + [(0, 0)] * (values.ndim - 1))
