"""The `Lattice` of a crystal from first principles, whose tables are in real space already."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import widen
from polaron_jax.models.cells import Minimum, momenta_of
from polaron_jax.models.geometry import Geometry
from polaron_jax.models.stencils import Terms
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.probing.lattice import Lattice, Modes, Shape, Waves, sites_of
from polaron_jax.probing.supercell import Supercell

_FURTHEST = 1.0  # Å, most of a bond
_CHUNK = 512  # momenta at a time, for the sake of memory


class CrystalLattice(Lattice):
    weakest = 1e-3  # its terms come in thousands

    def __init__(self, tables: WannierTables, geometry: Geometry) -> None:
        self.tables, self.geometry = (
            widen(tables if tables.sites else tables.on_lattice()),
            geometry,
        )
        self.branches, self.sites = tables.branches, sites_of(tables.sites, tables.dim)
        self.bottom = Minimum(self.tables.edge, 0.0)
        # A sheet's screened vertex is finite at q = 0, so its images act as 1 / L².
        self.image_powers = (1, 3) if tables.dim == 3 else (2, 3)
        self.may_forbid = tables.dim == 2

    @property
    def largest(self) -> int:
        return limits.VERTEX_ENTRIES // self.tables.table[0].size

    def band(self, k: np.ndarray) -> np.ndarray:
        return self.tables.hamiltonian(k, np)

    def modes(self, shape: Shape) -> Modes:
        tables, q = self.tables, momenta_of(shape)
        used = np.flatnonzero(tables.factor)
        coupling = np.empty((len(q), len(used), self.branches), np.complex64)
        phonon = np.empty((len(q), self.branches))
        for rows in np.array_split(np.arange(len(q)), -(-len(q) // _CHUNK)):
            phonon[rows], patterns = tables.modes(q[rows], np)
            coupling[rows] = (tables.deformation(q[rows], np).mT @ patterns)[:, used]
        offset, (row, column) = tables.offset[used].astype(int), tables.ends[used].T
        return Modes(phonon, Terms(offset, row, column, tables.factor[used]), coupling)

    def waves(self, shape: Shape) -> Waves:
        """A dipole's waves that are longer than the lattice shift all levels alike.

        They take the place of the rigid translation at q = 0, with all that the lattice misses.
        """
        phonon, coupling = super().waves(shape)
        if self.sites:
            return Waves(phonon, coupling)
        here, coarse, fine = (
            (np.abs(self.kept_modes(x).coupling[:, : self.orbitals]) ** 2).sum(2).mean(dtype=float)
            for x in (shape, self.grid, tuple(2 * n for n in self.grid))
        )
        missed = fine + (fine - coarse) / (2 ** self.image_powers[0] - 1) - here
        centre, phonon = (0,) * self.dim, phonon.copy()
        coupling[self.term_places < self.orbitals, 0, *centre] = (
            max(missed, 0) * phonon[0].size
        ) ** 0.5
        phonon[0, *centre] = phonon[-1].flat[1]
        return Waves(phonon, coupling)

    @cached_property
    def hermitian(self) -> Lattice:
        table = self.tables.table
        if np.isrealobj(table):
            return self
        real = CrystalLattice(replace(self.tables, table=table.real), self.geometry)
        real.accuracy = float(np.sum(table.imag**2) / np.sum(np.abs(table) ** 2))
        return real

    def twist(self, shape: Shape) -> np.ndarray:
        """So that the lattice holds the edge, from which a crystal's energies are counted."""
        edge = self.tables.edge
        offset = edge - 2 * np.pi * np.round(edge * shape / (2 * np.pi)) / shape
        return np.where(np.abs(offset) > 1e-5, offset, 0)

    def allows(self, cell: Supercell, field: np.ndarray) -> bool:
        """A vertex that is linear in a sheet's tilt gains from it without end. The term in its
        square, which would undo that, is not in EPW's files."""
        if not self.may_forbid or np.abs(self.displacement(cell, field)).max() < _FURTHEST:
            return True
        self.notes = (
            f"lower states in which the sheet buckles by over {_FURTHEST:g} angstrom were set "
            "aside, since the linear coupling does not hold there",
        )
        return False

    def displacement(self, cell: Supercell, field: np.ndarray) -> np.ndarray:
        """Of the atoms (cells, atoms, 3), in Å."""
        chunks = np.array_split(momenta_of(cell.shape), -(-cell.cells // _CHUNK))
        patterns = np.concatenate([self.tables.modes(q, np)[1] for q in chunks])
        moves = cell.to_cells(patterns @ field[..., None]).real[..., 0] * self.tables.zero_point
        return moves.reshape(cell.cells, -1, 3)
