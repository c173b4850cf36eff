"""From a run's numbers to the tables that the kernels take."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.constants import BOHR, RYDBERG, WAVENUMBER
from polaron_jax.models.cells import band_minima, cells_of, index_of, momenta_of
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.readers.epw.dipoles import (
    at_centres,
    on_cells,
    with_long_range,
)
from polaron_jax.readers.epw.extras import (
    read_positions,
)
from polaron_jax.readers.epw.files import (
    Structure,
)
from polaron_jax.readers.epw.gap import folded_bands, folded_vertex, side_of
from polaron_jax.readers.epw.run import Run
from polaron_jax.readers.epw.vertex import (
    about_bonds,
    as_tabulated,
    entries_of,
    halved,
    hermitian_terms,
    on_terms,
    opposite_cells,
    padded,
)

_SOFT = 0.1 * WAVENUMBER  # softer modes are left out, as by EPW since 7.5
_REACH = 2.5  # times the screening length across a slab; below 0.56 there would still be poles
_EQUAL_LEVELS = 1.0  # meV, within which bands are degenerate
_EQUAL_VALLEYS = 10.0  # meV, by which Wannier functions without symmetry may split valleys

_LEAST_HERMITIAN = 0.05  # a larger defect of the bands or the phonons is no noise


def _spring_weights(run: Run) -> np.ndarray:
    """(cells, x, x)"""
    weights = run.cells[1].weights
    atom = np.arange(3 * len(run.structure.masses)) // 3 % weights.shape[1]
    return weights[:, atom[:, None], atom]


def without_poles(run: Run, tables: WannierTables) -> WannierTables:
    """With `dipole_sh`, EPW never ends the sum in its force constants, whose screening across the
    slab then vanishes on rings in the zone. This ends it, and keeps every coarse value."""
    across, q = tables.far.upright[0], momenta_of(run.grid)
    far = replace(tables.far, upright=np.array([across, _REACH * across]))
    rest = on_cells(tables.far.springs(q, np) - far.springs(q, np), run.grid)
    rest = rest[index_of(run.cells[1].vectors, run.grid)] * _spring_weights(run)
    # What is left imaginary comes from which image centres the sum on the zone's boundary.
    return replace(tables, far=far, springs=(tables.springs + padded(rest)).real)


def bare_tables(run: Run, changes: dict[str, float]) -> WannierTables:
    """Without the vertex's short-range part."""
    folder, structure, matrices, sign = run.folder, run.structure, run.matrices, run.sign
    electrons, phonons, _ = run.cells
    roots = np.sqrt(structure.masses.repeat(3))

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

    springs = matrices.springs * _spring_weights(run) / np.outer(roots, roots)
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
        **halved(
            electrons.vectors,
            sign * RYDBERG * hermitian(matrices.hopping * electrons.weights, electrons.vectors),
        ),
        lattice=BOHR * structure.alat * structure.lattice,
        spring_cells=padded(phonons.vectors * 1.0),
        springs=RYDBERG**2 * hermitian(springs, phonons.vectors),
        far=run.long_range(),
        soft=_SOFT,
        zero_point=BOHR * RYDBERG**0.5 / roots,
        size=(len(structure.centres), len(roots), 3),
    )


def with_epws_vertex(run: Run, tables: WannierTables) -> tuple[WannierTables, float]:
    """Interpolated as EPW does it. Also the share of its squares that is dropped."""
    positions, electrons = _positions(run), run.cells[0]
    entries = [as_tabulated(run.coarse, atom) for atom in range(len(run.structure.masses))]
    terms, lost = hermitian_terms(run.coarse, entries, False, keeps_all=positions is not None)
    if positions is not None:
        terms["positions"] = on_terms(positions * electrons.weights[..., None], electrons, terms)
    return replace(tables, **terms), run.coarse.lost + lost


def with_recentred_vertex(
    run: Run, tables: WannierTables, bands: int
) -> tuple[WannierTables, float, Structure]:
    """The long-range term moves to each orbital, and the rest keeps every coarse value.

    If the carrier has fewer `bands` than there are orbitals, the structure gets new ones.
    """
    positions, electrons = _positions(run), run.cells[0]
    structure, coarse, grid = run.structure, run.coarse, run.grid
    if positions is not None:  # with use_ws, EPW has taken them out with the transposed weights
        positions = entries_of(positions * electrons.weights.mT[..., None], electrons, *coarse[:3])
    whole = with_long_range(tables.far, coarse, run.total, grid, positions)
    if bands < tables.orbitals:
        side = side_of(run.folder, tables, bands, grid)
        tables, structure = folded_bands(side, structure, grid)
        coarse, whole = folded_vertex(side, structure, coarse, whole, grid)
    far = at_centres(tables.far, structure)
    total = with_long_range(far, coarse, whole, grid, sign=-1)
    entries = [about_bonds(coarse, total, grid, structure, x) for x in range(len(structure.masses))]
    terms, lost = hermitian_terms(coarse, entries, True)
    return replace(tables, far=far, **terms), coarse.lost + lost, structure


def _positions(run: Run) -> np.ndarray | None:
    """From 7.3 on, EPW takes out the dipoles' gradient times these along with the quadrupoles."""
    has_gradient = run.moments.quadrupoles is not None and run.moments.charges.any()
    if not (has_gradient and run.structure.is_recent):
        return None
    return read_positions(run.options.file(run.folder, "vmedata"), run.matrices)


def in_dimensions(dim: int, tables: WannierTables) -> WannierTables:
    names = "hopping_cells", "spring_cells", "coupling_cells", "offset", "home"
    vectors = {name: getattr(tables, name)[:, :dim] for name in names}
    return replace(tables, **vectors, size=(*tables.size[:2], dim))


def from_edge(tables: WannierTables) -> tuple[WannierTables, np.ndarray, int]:
    """With energies counted from the edge; the valleys nearest to Γ; and their degeneracy."""
    lattice = tables.lattice[: tables.dim, : tables.dim]
    band = partial(tables.hamiltonian, xp=np)
    found = band_minima(band, tables.dim, _EQUAL_LEVELS, _EQUAL_LEVELS / 4)
    for valley in band_minima(band, tables.dim, _EQUAL_VALLEYS, _EQUAL_VALLEYS / 4):
        if all(np.abs(np.sin((valley.k - other) / 2)).max() > 0.2 for other, _ in found):
            found.append(valley)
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
    hopping, shift = tables.hopping.copy(), states * excess @ states.conj().T / 2
    hopping[np.flatnonzero(~tables.hopping_cells.any(1))[0]] -= (
        shift if np.iscomplexobj(hopping) else shift.real
    )
    return replace(tables, hopping=hopping, edge=edge), valleys, int(is_lowest.sum())
