"""`read_epw`: the files, checked against each other, as a `WannierCrystal`."""

import hashlib
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, as_path, check_integer, warn_of_model
from polaron_jax.constants import BOHR, DALTON, RYDBERG
from polaron_jax.models.cells import band_minima, cells_of
from polaron_jax.models.long_range import LongRange
from polaron_jax.models.wannier import WannierCrystal
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.readers.epw.cells import Cells, as_written, find_cells
from polaron_jax.readers.epw.dipoles import (
    Moments,
    at_centres,
    long_range_of,
    was_polar,
    with_long_range,
    with_sum_rule,
)
from polaron_jax.readers.epw.elements import elements_of
from polaron_jax.readers.epw.extras import (
    read_constants,
    read_positions,
    read_quadrupoles,
    springs_on_cells,
)
from polaron_jax.readers.epw.faults import refuse_imaginary_phonons, warn_of_slow_decay
from polaron_jax.readers.epw.files import (
    Matrices,
    Structure,
    find_vertex,
    read_matrices,
    read_structure,
    vertex_cells,
)
from polaron_jax.readers.epw.gap import carriers_bands, folded_bands, folded_vertex, side_of
from polaron_jax.readers.epw.options import SHEETS, Options, find_options
from polaron_jax.readers.epw.vertex import (
    Coarse,
    about_bonds,
    as_tabulated,
    entries_of,
    hermitian_defect,
    hermitian_terms,
    on_grid,
    on_terms,
    opposite_cells,
    padded,
    read_vertex,
)

_SOFT = 0.6  # meV. Softer modes are left out. EPW's own cut is 0.1 / cm since 7.5, and was this.

_EQUAL_LEVELS = 1.0  # meV, within which bands are degenerate
_EQUAL_VALLEYS = 10.0  # meV, by which Wannier functions without symmetry may split valleys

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
    system_2d: str | None = None,
    elements: Sequence[str] | None = None,
) -> WannierCrystal:
    """The electron, or the `hole`, of the crystal whose EPW files lie in `folder`.

    `sites` makes it a periodic lattice. `recentre` interpolates the vertex about the orbitals;
    without it, the numbers are EPW's. The other arguments are what the files do not record, and
    come by default from EPW's input and output in the folder. `version` is Quantum ESPRESSO's,
    and `elements` are the symbols of the atoms or of their species.
    """
    folder, sign = as_path(folder), -1 if hole else 1
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one in which EPW ran")
    grids = _per_axis("k_grid", k_grid), _per_axis("q_grid", q_grid)
    given = Options(*grids, use_ws, lpolar, old_gaussian=_is_old(version), system_2d=system_2d)
    options = find_options(folder, given, as_written(folder))
    matrices = read_matrices(folder / "epwdata.fmt")
    structure = read_structure(folder / "crystal.fmt", matrices)
    check_integer(
        f"{folder}: the number of orbitals", len(structure.centres), 1, limits.CRYSTAL_ORBITALS
    )
    check_integer(
        f"{folder}: the number of modes", len(matrices.charges), 3, limits.CRYSTAL_BRANCHES
    )
    cells, grid = find_cells(folder, options, structure, matrices)
    dim = _dimensions(folder, options, structure, grid)
    shape, path = (
        _per_axis("sites", sites, dim),
        find_vertex(folder, options.prefix, options.outdir),
    )
    coarse = read_vertex(
        path, matrices, cells, sign * RYDBERG**1.5 / np.sqrt(structure.masses.repeat(3))
    )
    total = on_grid(coarse, grid)
    changes = {"hermiticity": hermitian_defect(path, coarse, total, grid)}

    moments = Moments(
        matrices.charges, matrices.epsilon, read_quadrupoles(folder, options, len(matrices.charges))
    )
    if not matrices.springs.any():  # lifc
        moments, cells[1], springs = _from_q2r(folder, options, structure, moments, recentre)
        matrices = matrices._replace(springs=springs)
    if options.lpolar is None and moments.charges.any():
        far = long_range_of(structure, moments, options, grid, sign)
        options = options._replace(lpolar=was_polar(folder, far, structure, coarse, total, grid))
    moments = moments._replace(charges=moments.charges * bool(options.lpolar))
    if moments.charges.any() and options.old_gaussian is None and not structure.is_recent:
        warn_of_model(
            f"{folder} is read as from Quantum ESPRESSO 7.2. Earlier versions write the same "
            "layout with another dipole term: for those, put EPW's output there, or give version"
        )
    far = long_range_of(structure, moments, options, grid, sign)
    tables = _bare_tables(folder, structure, matrices, cells, far, sign, changes)
    tables, changes["acoustic_sum_rule"] = with_sum_rule(tables, structure.masses)
    refuse_imaginary_phonons(folder, tables, grid, dim == 2)
    warn_of_slow_decay(folder, structure, cells[0], matrices.hopping, coarse.squares)

    # Of the files' own numbers, which are the same on every machine.
    digest = hashlib.sha256(
        repr((grid, bool(moments.charges.any()), options.old_gaussian is True)).encode()
    )
    rarer = [far.in_vertex] * (dim == 2 or moments.quadrupoles is not None)
    for values in itertools.chain(
        structure[:5], matrices[1:5], vertex_cells(path, matrices), rarer
    ):
        digest.update(np.ascontiguousarray(values).tobytes())
    source = {"crystal": digest.hexdigest()[:16], "hole": bool(hole), "recentre": bool(recentre)}

    has_gradient = moments.quadrupoles is not None and bool(moments.charges.any())
    positions = read_positions(folder, matrices) if has_gradient else None
    bands = carriers_bands(folder, tables, structure, matrices.fermi, bool(hole))
    if recentre or bands < tables.orbitals:
        # With use_ws, EPW has taken this term out with the transposed weights.
        used = (
            None
            if positions is None
            else entries_of(positions * cells[0].weights.mT[..., None], cells[0], *coarse[:3])
        )
        whole = with_long_range(far, coarse, total, grid, used)
        if bands < tables.orbitals:
            side = side_of(folder, tables, bands, grid)
            tables, structure = folded_bands(side, structure, grid)
            coarse, whole = folded_vertex(side, structure, coarse, whole, grid)
        tables, terms, lost = _recentred(tables, structure, coarse, whole, grid)
    else:
        entries = [as_tabulated(coarse, atom) for atom in range(len(structure.masses))]
        terms, lost = hermitian_terms(coarse, entries, False, keeps_all=has_gradient)
        if positions is not None:
            terms["positions"] = on_terms(positions * cells[0].weights[..., None], cells[0], terms)
    changes["compression"] = max(coarse.lost + lost, 0.0)
    tables, valleys, degeneracy = _from_edge(
        _in_dimensions(dim, replace(tables, **terms, sites=shape))
    )
    atoms, centres = (BOHR * structure.alat * x for x in (structure.positions, structure.centres))
    named = elements_of(folder, structure, elements)
    return WannierCrystal(
        tables,
        atoms,
        centres,
        structure.masses / DALTON,
        valleys,
        degeneracy,
        changes,
        source,
        named,
    )


def _per_axis(name: str, value: Any, dim: int = 3) -> tuple[int, ...] | None:
    if value is None:
        return None
    numbers = list(value) if np.ndim(value) else [value]
    if len(numbers) not in (1, dim):
        raise InputError(
            f"{name} is one number or {'two' if dim == 2 else 'three'}, not {len(numbers)}"
        )
    return tuple(check_integer(name, n, 1, limits.SITES) for n in numbers * (dim // len(numbers)))


def _dimensions(folder: Path, options: Options, structure: Structure, grid: tuple[int, ...]) -> int:
    if options.system_2d is None and (grid[2] == 1 or structure.reach):
        raise InputError(
            f"{folder} may be a sheet, and its files do not record system_2d. Put EPW's input "
            f"there, or give system_2d (--system-2d): no, {', '.join(SHEETS)}"
        )
    if options.system_2d in (None, "no"):
        return 3
    if (
        grid[2] > 1
        or np.abs(np.r_[structure.lattice[2, :2], structure.lattice[:2, 2]]).max() > 1e-6
    ):
        raise InputError(f"{folder}: with system_2d, the sheet must lie in xy, and have nq3 = 1")
    if (options.system_2d != "gaussian") != bool(structure.reach) and options.lpolar is not False:
        raise InputError(
            f"{folder}: crystal.fmt is not from a run with system_2d = {options.system_2d!r}"
        )
    return 2


def _from_q2r(
    folder: Path, options: Options, structure: Structure, moments: Moments, is_mended: bool
) -> tuple[Moments, Cells, np.ndarray]:
    """EPW adds other long-range springs than q2r.x took out: it skips a text file's width."""
    if options.system_2d not in (None, "no"):
        raise InputError(f"{folder}: lifc is not covered for a sheet; run EPW without it")
    found = read_constants(folder, options, len(structure.masses))
    ewald = (found.ewald if found.is_xml or is_mended else 1), (found.ewald if found.is_xml else 1)
    moments = Moments(found.charges, found.epsilon, moments.quadrupoles, ewald, not is_mended)
    return moments, *springs_on_cells(found, structure)


def _recentred(
    tables: WannierTables,
    structure: Structure,
    coarse: Coarse,
    whole: np.ndarray,
    grid: tuple[int, ...],
) -> tuple[WannierTables, dict[str, Any], float]:
    """The long-range term moves to each orbital, and the rest keeps every coarse value."""
    far = at_centres(tables.far, structure)
    total = with_long_range(far, coarse, whole, grid, sign=-1)
    entries = [about_bonds(coarse, total, grid, structure, x) for x in range(len(structure.masses))]
    return replace(tables, far=far), *hermitian_terms(coarse, entries, True)


def _in_dimensions(dim: int, tables: WannierTables) -> WannierTables:
    names = "hopping_cells", "spring_cells", "coupling_cells", "offset", "home"
    vectors = {name: getattr(tables, name)[:, :dim] for name in names}
    return replace(tables, **vectors, size=(*tables.size[:2], dim))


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
    far: LongRange,
    sign: int,
    changes: dict[str, float],
) -> WannierTables:
    """Without the vertex's short-range part."""
    electrons, phonons, _ = cells
    roots = np.sqrt(structure.masses.repeat(3))
    atom = np.arange(len(roots)) // 3 % phonons.weights.shape[1]

    def hermitian(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        mean = (table + table[opposite_cells(vectors)].conj().mT) / 2
        # At low symmetry, EPW's own-atom force constants at R = 0 are not symmetric.
        away = vectors.any(1)
        defect = float(np.linalg.norm((table - mean)[away]) / (np.linalg.norm(table[away]) or 1))
        if defect > _LEAST_HERMITIAN:
            raise InputError(
                f"{folder}: epwdata.fmt is not Hermitian on these cells. "
                "Do the files come from the same run?"
            )
        changes["hermiticity"] = max(changes["hermiticity"], defect)
        return padded(mean.real if np.abs(mean.imag).max() < 1e-8 * np.abs(mean).max() else mean)

    springs = matrices.springs * phonons.weights[:, atom[:, None], atom] / np.outer(roots, roots)
    nothing: Any = dict.fromkeys(
        (
            "edge",
            "coupling_cells",
            "table",
            "offset",
            "home",
            "ends",
            "factor",
            "outline",
            "sites",
            "positions",
        )
    )
    return WannierTables(
        **nothing,
        lattice=BOHR * structure.alat * structure.lattice,
        hopping_cells=padded(electrons.vectors * 1.0),
        hopping=sign * RYDBERG * hermitian(matrices.hopping * electrons.weights, electrons.vectors),
        spring_cells=padded(phonons.vectors * 1.0),
        springs=RYDBERG**2 * hermitian(springs, phonons.vectors),
        far=far,
        soft=_SOFT,
        zero_point=BOHR * RYDBERG**0.5 / roots,
        size=(len(structure.centres), len(roots), 3),
    )


def _from_edge(tables: WannierTables) -> tuple[WannierTables, np.ndarray, int]:
    """With energies counted from the edge; the valleys nearest to Γ; and their degeneracy."""
    lattice = tables.lattice[: tables.dim, : tables.dim]
    band = partial(tables.hamiltonian, xp=np)
    found = band_minima(band, tables.dim, _EQUAL_LEVELS)
    for k, energy in band_minima(band, tables.dim, _EQUAL_VALLEYS):
        if all(np.abs(np.sin((k - other) / 2)).max() > 0.2 for other, _ in found):
            found.append((k, energy))
    images = np.array([k for k, _ in found])[:, None] + 2 * np.pi * cells_of((3,) * tables.dim)
    cartesian = images @ np.linalg.inv(lattice).T
    valleys = cartesian[
        np.arange(len(found)), np.linalg.norm(cartesian, axis=-1).round(6).argmin(1)
    ]
    edge = lattice @ valleys[0]
    levels, states = np.linalg.eigh(tables.hamiltonian(edge, np))
    is_lowest = levels < levels[0] + _EQUAL_LEVELS
    # Noise splits a degenerate edge, and would then decide which band is the lowest.
    excess = np.where(is_lowest & (levels < levels[0] + _EQUAL_LEVELS / 10), levels, levels[0])
    hopping, shift = tables.hopping.copy(), states * excess @ states.conj().T
    hopping[np.flatnonzero(~tables.hopping_cells.any(1))[0]] -= (
        shift if np.iscomplexobj(hopping) else shift.real
    )
    return replace(tables, hopping=hopping, edge=edge), valleys, int(is_lowest.sum())
