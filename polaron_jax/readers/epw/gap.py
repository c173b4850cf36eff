"""Which of the Wannier bands are the carrier's, and orbitals for those alone.

Where the orbitals span both sides of the gap, short trial functions are projected on the carrier's
side and made orthonormal (Löwdin). They are Wannier functions of that side alone.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.checks import InputError, check_integer
from polaron_jax.constants import RYDBERG
from polaron_jax.models.cells import cells_of, index_of, momenta_of
from polaron_jax.models.fourier import series
from polaron_jax.models.stencils import strongest
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.readers.epw.cells import Cells, rebuilt
from polaron_jax.readers.epw.dipoles import on_cells
from polaron_jax.readers.epw.files import Structure
from polaron_jax.readers.epw.run import Run
from polaron_jax.readers.epw.vertex import Coarse, adjoints, halved

_SEARCH_GRID = 12
_NEAR = 500  # meV. A grid that misses the band's edge leaves the Fermi level that far inside.
_STARTS, _SWEEPS = 6, 80
_LEAST_OVERLAP = 0.1  # of the trial functions with the carrier's bands, squared
_BAND_GRID, _VERTEX_GRID = 20, 8  # momenta on an axis, from which the new tables are made
_LOST_HOPS, _LOST_VERTEX = 1e-10, 1e-3  # of their squares


def _fine(size: int, grid: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(max(size, n) if n > 1 else 1 for n in grid)


def carriers_bands(run: Run, tables: WannierTables, given: int | None) -> int:
    """How many of the highest bands of `tables`, which for a hole are upside down, it has."""
    folder, count, sign, is_hole = run.folder, tables.orbitals, run.sign, run.sign < 0
    fermi = run.matrices.fermi
    levels = np.sort(
        sign * np.linalg.eigvalsh(tables.hamiltonian(momenta_of((_SEARCH_GRID,) * 3), np))
    )
    below, above = np.r_[-np.inf, levels.max(0)], np.r_[levels.min(0), np.inf]
    gaps = np.flatnonzero(above > below)  # by the number of bands under each
    apart = np.maximum(below[gaps] - RYDBERG * fermi, RYDBERG * fermi - above[gaps])
    # The file counts the electrons of both spins, however they are shared.
    full, counted = gaps[apart.argmin()], None if run.options.spin else run.structure.full_bands
    # The count is wrong if a window, and not bands_skipped, has left the deep bands out.
    is_metal = apart.min() > _NEAR
    if given is not None:
        if (full := check_integer("full_bands", given, 0, count)) not in gaps:
            raise InputError(f"full_bands: {folder} has gaps only above {gaps.tolist()} bands")
    elif counted in gaps and (is_metal or apart[gaps == counted] <= _NEAR):
        full = int(counted)  # type: ignore[arg-type]
    elif counted is not None and counted % 1:
        raise InputError(
            f"{folder} has an odd number of electrons. It is a metal, which has no polaron, or one "
            "channel of a spin-polarised run (lsda), for which give spin (--spin up or down)"
        )
    elif is_metal and counted is None:
        raise InputError(
            f"{folder}: the Fermi level lies {apart.min():.0f} meV inside the bands, as in a "
            "metal. If there is a gap, give full_bands (--full-bands), the Wannier bands below it"
        )
    elif is_metal or (counted is not None and 0 < counted < count and apart.min() > 0):
        raise InputError(
            f"{folder} is a metal: its electrons end inside a band, and a polaron needs a gap"
        )
    if not (own := full if is_hole else count - full):
        kind, advice = (
            ("empty", "no hole; leave out")
            if is_hole
            else ("full", "no room for an electron; give")
        )
        raise InputError(
            f"{folder}: all its Wannier bands are {kind}, so there is {advice} hole (--hole)"
        )
    return int(own)


def _nearest(states: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, float]:
    """The orthonormal mixtures of `states` nearest to `trials`, and their least squared overlap."""
    left, sizes, right = np.linalg.svd(states.conj().mT @ trials)
    return states @ left @ right, float((sizes.min() / sizes.max()) ** 2)


class Side(NamedTuple):
    """The highest bands of `tables`, spanned by the projections of trial functions."""

    tables: WannierTables
    cells: np.ndarray
    trials: Shaped[np.ndarray, "cells old_orbitals new_orbitals"]

    @property
    def size(self) -> int:
        return self.trials.shape[-1]

    def states(self, k: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(self.tables.hamiltonian(k, np))[1][..., -self.size :]

    def orbitals(self, k: np.ndarray) -> tuple[np.ndarray, float]:
        """(momenta, old, new), as in `_nearest`."""
        return _nearest(self.states(k), series(k, self.cells, self.trials, np))


def side_of(folder: Path, tables: WannierTables, count: int, grid: tuple[int, ...]) -> Side:
    """Projecting, and cutting the result short, in turn, localises it. Several starts are tried."""
    cells, k = (
        cells_of(tuple(5 if n > 1 else 1 for n in grid)),
        momenta_of(_fine(_VERTEX_GRID, grid)),
    )
    lengths = np.linalg.norm(cells @ tables.lattice, axis=1)
    envelope = np.exp(-((lengths / np.sort(lengths)[1]) ** 2) / 2)
    side = Side(tables, cells, np.zeros((len(cells), tables.orbitals, count)))
    states, back = side.states(k), envelope[:, None] * np.exp(-1j * cells @ k.T) / len(k)
    for seed in range(_STARTS):
        trials = 0 * side.trials
        trials[0] = np.random.default_rng(seed).normal(size=trials.shape[1:])
        for _ in range(_SWEEPS):
            trials = np.tensordot(back, _nearest(states, series(k, cells, trials, np))[0], 1)
            trials = trials.real if np.isrealobj(tables.hopping) else trials
        side = side._replace(trials=trials)
        if side.orbitals(momenta_of(_fine(_SEARCH_GRID, grid)))[1] > _LEAST_OVERLAP:
            return side
    raise InputError(
        f"{folder}: no localised orbitals were found for the carrier's side of the gap; "
        "Wannierise that side alone"
    )


def _on_cells(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    grid = values.reshape(*shape, *values.shape[1:])
    return np.fft.fftn(grid, axes=(0, 1, 2), norm="forward").reshape(values.shape)


def _placed(cells: Cells, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From the grid's cells (cells, ..., a, b) to their shortest bonds."""
    weights = cells.weights.reshape(
        len(cells.vectors), *[1] * (values.ndim - 3), *values.shape[-2:]
    )
    return values[index_of(cells.vectors, shape)] * weights


def folded_bands(
    side: Side, structure: Structure, grid: tuple[int, ...]
) -> tuple[WannierTables, Structure]:
    """With the new orbitals' hoppings and centres."""
    shape = _fine(_BAND_GRID, grid)
    k = momenta_of(shape)
    orbitals = side.orbitals(k)[0]
    shares = np.abs(_on_cells(orbitals, shape)) ** 2  # on the old orbital in the cell -R
    places = structure.centres - (cells_of(shape) @ structure.lattice)[:, None]
    centres = np.einsum("ran,rai->ni", shares, places)
    cells = rebuilt(shape, structure.lattice, *np.zeros((2, 1, 3)))
    hopping = _on_cells(orbitals.conj().mT @ side.tables.hamiltonian(k, np) @ orbitals, shape)
    hopping = hopping[index_of(cells.vectors, shape)] * cells.weights
    squares = (np.abs(hopping) ** 2).sum((1, 2))
    kept = strongest(
        np.where(cells.vectors.any(1), squares, squares[cells.vectors.any(1)].max()), _LOST_HOPS
    )
    hopping = (
        hopping[kept].real
        if np.abs(hopping.imag).max() < 1e-6 * np.abs(hopping).max()
        else hopping[kept]
    )
    tables = replace(
        side.tables,
        **halved(cells.vectors[kept], hopping),
        size=(side.size, *side.tables.size[1:]),  # type: ignore[arg-type]
    )
    return tables, structure._replace(centres=centres)


def folded_vertex(
    side: Side, structure: Structure, coarse: Coarse, whole: np.ndarray, grid: tuple[int, ...]
) -> tuple[Coarse, np.ndarray]:
    """The `whole` vertex between the new orbitals, which is exact on the phonons' grid."""
    shape, size = _fine(_VERTEX_GRID, grid), side.tables.orbitals
    k, found = momenta_of(shape), []
    before, waves = side.orbitals(k)[0], np.exp(1j * k @ coarse.offset.T).astype(np.complex64)
    into = (coarse.row * size + coarse.column)[:, None] == np.arange(size**2)
    for q in momenta_of(grid):
        values = np.tensordot(np.exp(1j * cells_of(grid) @ q), whole, 1).astype(np.complex64)
        matrices = (
            waves @ (values[..., None] * into).transpose(1, 0, 2).reshape(len(into), -1)
        ).reshape(len(k), -1, size, size)
        found.append(
            _on_cells(
                side.orbitals(k + q)[0].conj().mT[:, None] @ matrices @ before[:, None], shape
            )
        )
    cells = rebuilt(shape, structure.lattice, structure.centres, structure.centres)
    total = _placed(
        cells, np.moveaxis(on_cells(np.array(found), grid), 0, 1), shape
    )  # δ, R, x, a, b
    squares = (np.abs(total) ** 2).sum((1, 2))
    entries = adjoints(squares, cells.vectors, _LOST_VERTEX)
    total = total.transpose(1, 2, 0, 3, 4).reshape(*total.shape[1:3], -1)[..., entries.kept]
    return entries.as_coarse(cells_of(grid), total, coarse.squares), total.astype(np.complex64)
