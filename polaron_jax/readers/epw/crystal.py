"""`read_epw`: the files, checked against each other, as a `WannierCrystal`."""

import hashlib
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, as_path, check_integer
from polaron_jax.constants import BOHR, DALTON, RYDBERG
from polaron_jax.models.cells import band_minima, cells_of
from polaron_jax.models.wannier import WannierCrystal
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.readers.epw.cells import Cells, find_cells
from polaron_jax.readers.epw.dipoles import dipole_images, recentred, with_dipoles, with_sum_rule
from polaron_jax.readers.epw.faults import refuse_imaginary_phonons, warn_of_slow_decay
from polaron_jax.readers.epw.files import (
    Matrices,
    Structure,
    find_vertex,
    read_matrices,
    read_structure,
    vertex_cells,
)
from polaron_jax.readers.epw.options import Options, find_options
from polaron_jax.readers.epw.vertex import (
    about_bonds,
    as_tabulated,
    hermitian_defect,
    hermitian_terms,
    on_grid,
    opposite_cells,
    padded,
    read_vertex,
)

_SOFT = 0.6  # meV. EPW, too, leaves out the modes below 5 / cm.

_EQUAL_LEVELS = 1.0  # meV, within which bands are degenerate and valleys equivalent

_LEAST_HERMITIAN = 0.05  # a larger defect of the bands or the phonons is no noise


def read_epw(
    folder: str | os.PathLike[str],
    *,
    hole: bool = False,
    sites: int | Sequence[int] | None = None,
    recentre: bool = True,
    k_grid: int | Sequence[int] | None = None,
    q_grid: int | Sequence[int] | None = None,
    use_ws: bool | None = None,
    lpolar: bool | None = None,
    version: str | None = None,
) -> WannierCrystal:
    """The electron, or the `hole`, of the crystal whose EPW files lie in `folder`.

    `sites` makes it a periodic lattice. `recentre` interpolates the vertex about the orbitals;
    without it, the numbers are EPW's. The other arguments are what the files do not record, and
    come by default from EPW's input and output in the folder. `version` is Quantum ESPRESSO's.
    """
    folder, shape = as_path(folder), _three("sites", sites)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one in which EPW ran")
    if (folder / "quadrupole.fmt").exists():
        raise InputError(
            f"{folder} has quadrupole.fmt, but quadrupoles are not covered; run EPW without it"
        )
    grids = _three("k_grid", k_grid), _three("q_grid", q_grid)
    options = find_options(folder, Options(*grids, use_ws, lpolar, None, None, _is_old(version)))
    matrices = read_matrices(folder / "epwdata.fmt")
    structure = read_structure(folder / "crystal.fmt", matrices)
    check_integer(
        f"{folder}: the number of orbitals", len(structure.centres), 1, limits.CRYSTAL_ORBITALS
    )
    check_integer(
        f"{folder}: the number of modes", len(matrices.charges), 3, limits.CRYSTAL_BRANCHES
    )
    cells, grid = find_cells(folder, options, structure, matrices)
    path, sign = find_vertex(folder, options.prefix, options.outdir), -1 if hole else 1
    coarse = read_vertex(
        path, matrices, cells, sign * RYDBERG**1.5 / np.sqrt(structure.masses.repeat(3))
    )
    total = on_grid(coarse, grid)
    changes = {"hermiticity": hermitian_defect(path, coarse, total, grid)}

    tables = _bare_tables(folder, structure, matrices, cells, options, sign, changes)
    tables = with_dipoles(folder, tables, structure, options, coarse, total, grid)
    tables, changes["acoustic_sum_rule"] = with_sum_rule(tables, structure.masses)
    refuse_imaginary_phonons(folder, tables, grid)
    warn_of_slow_decay(folder, structure, cells[0], matrices.hopping, coarse.squares)
    atoms = range(len(structure.masses))
    if recentre:
        tables, total = recentred(tables, structure, coarse, total, grid)
        entries = [about_bonds(coarse, total, grid, structure, atom) for atom in atoms]
    else:
        entries = [as_tabulated(coarse, atom) for atom in atoms]
    terms, lost = hermitian_terms(coarse, entries, recentre)
    changes["compression"] = max(coarse.lost + lost, 0.0)
    tables, valleys, degeneracy = _from_edge(replace(tables, **terms, sites=shape))

    # Of the files' own numbers, which are the same on every machine.
    digest = hashlib.sha256(
        repr((grid, bool(tables.charges.any()), options.old_gaussian is True)).encode()
    )
    for values in itertools.chain(structure[:5], matrices[1:], vertex_cells(path, matrices)):
        digest.update(np.ascontiguousarray(values).tobytes())
    source = {"crystal": digest.hexdigest()[:16], "hole": bool(hole), "recentre": bool(recentre)}
    positions, centres = (
        BOHR * structure.alat * x for x in (structure.positions, structure.centres)
    )
    return WannierCrystal(
        tables, positions, centres, structure.masses / DALTON, valleys, degeneracy, changes, source
    )


def _three(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    numbers = list(value) if np.ndim(value) else [value]
    if len(numbers) not in (1, 3):
        raise InputError(f"{name} is one number or three, not {len(numbers)}")
    return tuple(check_integer(name, n, 1, limits.SITES) for n in numbers * (3 // len(numbers)))


def _is_old(version: str | None) -> bool | None:
    """Before 7.2, the Gaussian of the vertex's dipole term had another width."""
    if version is None:
        return None
    match = re.match(r"(\d+)\.(\d+)", str(version))
    if not match or (int(match[1]), int(match[2])) < (6, 8):
        raise InputError(f"version is that of Quantum ESPRESSO, from 6.8 on, not {version!r}")
    return (int(match[1]), int(match[2])) < (7, 2)


def _bare_tables(
    folder: Path,
    structure: Structure,
    matrices: Matrices,
    cells: list[Cells],
    options: Options,
    sign: int,
    changes: dict[str, float],
) -> WannierTables:
    """Without the vertex's short-range part, and with a dipole term if there are Born charges."""
    electrons, phonons, _ = cells
    roots = np.sqrt(structure.masses.repeat(3))
    atom = np.arange(len(roots)) // 3 % phonons.weights.shape[1]

    def hermitian(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        mean = (table + table[opposite_cells(vectors)].conj().mT) / 2
        defect = float(np.linalg.norm(table - mean) / (np.linalg.norm(table[vectors.any(1)]) or 1))
        if defect > _LEAST_HERMITIAN:
            raise InputError(
                f"{folder}: epwdata.fmt is not Hermitian on these cells. "
                "Do the files come from the same run?"
            )
        changes["hermiticity"] = max(changes["hermiticity"], defect)
        return padded(mean.real if np.abs(mean.imag).max() < 1e-8 * np.abs(mean).max() else mean)

    springs = matrices.springs * phonons.weights[:, atom[:, None], atom] / np.outer(roots, roots)
    lattice, unit = structure.alat * structure.lattice, 2 * np.pi / structure.alat
    inverse, coulomb = np.linalg.inv(lattice), 8 * np.pi / abs(np.linalg.det(lattice))
    has_charges = matrices.charges.any() and np.linalg.eigvalsh(matrices.epsilon)[0] > 0
    screening = inverse.T @ (matrices.epsilon if has_charges else np.eye(3)) @ inverse / coulomb
    damping = coulomb / 4 / np.array([unit**2, unit if options.old_gaussian else unit**2])
    nothing: Any = dict.fromkeys(
        ("edge", "coupling_cells", "table", "offset", "home", "ends", "factor", "outline", "sites")
    )
    return WannierTables(
        **nothing,
        lattice=BOHR * lattice,
        hopping_cells=padded(electrons.vectors * 1.0),
        hopping=sign * RYDBERG * hermitian(matrices.hopping * electrons.weights, electrons.vectors),
        spring_cells=padded(phonons.vectors * 1.0),
        springs=RYDBERG**2 * hermitian(springs, phonons.vectors),
        images=dipole_images(screening * damping.min()) if has_charges else np.zeros((1, 3)),
        screening=screening,
        damping=damping,
        charges=RYDBERG * has_charges * inverse.T @ matrices.charges.T / roots,
        atoms=(structure.positions @ np.linalg.inv(structure.lattice)),
        carriers=np.zeros_like(structure.centres),
        charge=sign * RYDBERG**0.5,
        soft=_SOFT,
        zero_point=BOHR * RYDBERG**0.5 / roots,
        size=(len(structure.centres), len(roots)),
    )


def _from_edge(tables: WannierTables) -> tuple[WannierTables, np.ndarray, int]:
    """With energies counted from the edge; the valleys nearest to Γ; and their degeneracy."""
    found = band_minima(lambda k: tables.hamiltonian(k, np), 3, _EQUAL_LEVELS)
    images = np.array([k for k, _ in found])[:, None] + 2 * np.pi * cells_of((3, 3, 3))
    cartesian = images @ np.linalg.inv(tables.lattice).T
    valleys = cartesian[
        np.arange(len(found)), np.linalg.norm(cartesian, axis=-1).round(6).argmin(1)
    ]
    edge = tables.lattice @ valleys[0]
    levels, states = np.linalg.eigh(tables.hamiltonian(edge, np))
    is_lowest = levels < levels[0] + _EQUAL_LEVELS
    # Noise splits a degenerate edge, and would then decide which band is the lowest.
    excess = np.where(is_lowest & (levels < levels[0] + _EQUAL_LEVELS / 10), levels, levels[0])
    hopping, shift = tables.hopping.copy(), states * excess @ states.conj().T
    hopping[np.flatnonzero(~tables.hopping_cells.any(1))[0]] -= (
        shift if np.iscomplexobj(hopping) else shift.real
    )
    return replace(tables, hopping=hopping, edge=edge), valleys, int(is_lowest.sum())
