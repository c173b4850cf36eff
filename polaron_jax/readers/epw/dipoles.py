"""The dipole terms that EPW takes out of its tables, and that go back in."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from polaron_jax.checks import InputError, warn_of_model
from polaron_jax.models.cells import cells_of, momenta_of
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.readers.epw.files import Structure
from polaron_jax.readers.epw.options import Options
from polaron_jax.readers.epw.vertex import Coarse

_GAUSSIAN_RANGE = 12.0  # a dipole sum keeps the terms above e to minus this


def dipole_images(exponent: np.ndarray) -> np.ndarray:
    """The reciprocal vectors whose Gaussian matters somewhere in the zone."""
    reach = np.sqrt(_GAUSSIAN_RANGE * np.diag(np.linalg.inv(exponent))) / (2 * np.pi)
    images = 2 * np.pi * cells_of(tuple(2 * np.ceil(reach).astype(int) + 1))
    momenta = images[:, None] + np.pi / 2 * cells_of((5, 5, 5))
    return images[((momenta @ exponent) * momenta).sum(-1).min(1) < _GAUSSIAN_RANGE]


def _at_centres(tables: WannierTables, structure: Structure) -> WannierTables:
    return replace(tables, carriers=structure.centres @ np.linalg.inv(structure.lattice))


def _densities(coarse: Coarse) -> np.ndarray:
    return np.flatnonzero(coarse.partner == np.arange(len(coarse.row)))


def with_dipoles(
    folder: Path,
    tables: WannierTables,
    structure: Structure,
    options: Options,
    coarse: Coarse,
    total: np.ndarray,
    grid: tuple[int, ...],
) -> WannierTables:
    """With lpolar, the files lack the dipole terms. The longest waves show whether they do."""
    is_polar = options.lpolar
    if is_polar is None and tables.charges.any():
        q = 2 * np.pi * np.diag(1 / np.array(grid))
        stored = np.tensordot(np.exp(1j * q @ cells_of(grid).T), total[..., _densities(coarse)], 1)
        rest = stored - _at_centres(tables, structure).long_range(q, np)
        without, within = np.linalg.norm(rest + tables.long_range(q, np)), np.linalg.norm(rest)
        if min(without, within) >= 0.6 * max(without, within):
            raise InputError(
                f"{folder}: the files do not tell whether lpolar was set; "
                "put EPW's input there, or give lpolar"
            )
        is_polar = without < within
        warn_of_model(f"{folder} has no EPW input; judging by the vertex, lpolar was {is_polar}")
    if not is_polar:
        return replace(tables, charges=0 * tables.charges, images=np.zeros((1, 3)))
    if options.old_gaussian is None and not structure.is_recent:
        warn_of_model(
            f"{folder} is read as from Quantum ESPRESSO 7.2. Earlier versions write the same "
            "layout with another dipole term: for those, put EPW's output there, or give version"
        )
    return tables


def with_sum_rule(tables: WannierTables, masses: np.ndarray) -> tuple[WannierTables, float]:
    """A rigid shift costs nothing. EPW's dipole term needs the first correction, to each atom."""
    roots, atoms = np.sqrt(masses.repeat(3)), len(masses)
    home, springs = np.flatnonzero(~tables.spring_cells.any(1))[0], tables.springs.copy()
    at_rest = tables.dynamical_matrix(np.zeros(3), np)
    dipoles = (at_rest - springs.sum(0)).real * np.outer(roots, roots)
    own = np.einsum("aibj,ac->aicj", dipoles.reshape(atoms, 3, atoms, 3), np.eye(atoms))
    own = own.reshape(at_rest.shape) / np.outer(roots, roots)
    own = (own + own.T) / 2
    shifts = np.tile(np.eye(3), (atoms, 1)) * roots[:, None] / masses.sum() ** 0.5
    others = np.eye(len(roots)) - shifts @ shifts.T
    change = (others @ (at_rest - own) @ others - (at_rest - own)).real
    springs[home] += change - own
    return replace(tables, springs=springs), float(np.linalg.norm(change) / np.linalg.norm(springs))


def recentred(
    tables: WannierTables,
    structure: Structure,
    coarse: Coarse,
    total: np.ndarray,
    grid: tuple[int, ...],
) -> tuple[WannierTables, np.ndarray]:
    """The dipole term moves to each orbital, and the rest changes to keep every coarse value."""
    moved, q, total = _at_centres(tables, structure), momenta_of(grid), total.copy()
    change = tables.long_range(q, np) - moved.long_range(q, np)
    total[..., _densities(coarse)] += np.tensordot(
        np.exp(-1j * cells_of(grid) @ q.T), change, 1
    ) / len(q)
    return moved, total
