"""From a model's three functions to a `Supercell` of any size."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, widen
from polaron_jax.models.base import Model
from polaron_jax.models.cells import band_minima, cells_of, momenta_of
from polaron_jax.models.identity import probe_momenta, values_at
from polaron_jax.models.stencils import Terms, from_harmonics
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.probing.supercell import Supercell

_BATCH = 4096
# For each dimension, the points on an axis of k that are tried for the vertex's harmonics.
_HARMONIC_GRIDS = {1: (3, 5, 9, 17, 33, 65), 2: (3, 5, 7, 11, 17), 3: (3, 5, 7, 9)}
BAND_GRID = {1: 65, 2: 17, 3: 13}  # momenta on an axis, from which the hoppings are read
_EXACT = 1e-11  # of Σ|V|²: what float32's rounding leaves
ROUGHEST = 1e-4  # of Σ|V|², which the harmonics may miss
_FURTHEST = 1.0  # Å, most of a bond
_TRIALS = 32  # pairs of k and q at which the harmonics are tested


class Lattices:
    """A prepared model's supercells. A continuum is put on a grid with the given `spacing`."""

    xp: Any = np
    notes: tuple[str, ...] = ()  # on the states that it has not allowed
    image_powers = 1, 3  # of 1 / L, in the energy of a polaron with its periodic images

    def __init__(self, model: Model, spacing: np.ndarray | None = None) -> None:
        self.model, self.spacing = model, spacing
        self.own = sites_of(model)
        self._second_orders: dict[tuple[int, ...], float] = {}
        self.steps = np.diag(np.ones(model.dim) if spacing is None else spacing)
        self.offsets, self.accuracy = np.zeros((1, model.dim), int), 0.0
        if spacing is None:
            self._check_periodic_band()
        if model.vertex_depends_on_k:
            self.offsets, self.accuracy = self._needed_harmonics()

    def _values(self, name: str, k: np.ndarray, q: np.ndarray) -> np.ndarray:
        """In batches of one size, so that they are compiled once."""
        k, q = self.xp.broadcast_arrays(k, q)
        shape, model = k.shape[:-1], self.model
        own = (model.branches,) * (name != "electron") + (model.orbitals,) * 2 * (name != "phonon")
        if self.xp is jnp:
            flat = (x.reshape(-1, model.dim) for x in (k, q))
            return values_at(model, *flat)[name].reshape(shape + own)  # type: ignore[return-value]
        scale = 1 if self.spacing is None else self.spacing
        count = math.prod(shape)
        padded = (np.resize(x / scale, (-(-count // _BATCH), _BATCH, model.dim)) for x in (k, q))
        found = np.concatenate([values_at(model, *x)[name] for x in zip(*padded, strict=True)])
        return widen(found[:count].reshape(shape + own))

    def traced(self, model: Model) -> "Lattices":
        """For a model of the same form, whose `band` and `modes` JAX may trace."""
        other = copy.copy(self)
        other.model, other.xp = model, jnp
        return other

    def band(self, k: np.ndarray) -> np.ndarray:
        return self._values("electron", k, k)

    def hoppings(self) -> Any:
        """The amplitudes (cells of the `BAND_GRID`, a, b) of c†(R, a) c(R + δ, b)."""
        grid = (BAND_GRID[self.model.dim],) * self.model.dim
        band = self.band(momenta_of(grid))
        on_grid = band.reshape(grid + band.shape[1:])
        return self.xp.fft.fftn(on_grid, axes=range(len(grid)), norm="forward").reshape(band.shape)

    @cached_property
    def bottom(self) -> tuple[np.ndarray, float]:
        """The momentum at which the band is lowest, and its energy."""
        return band_minima(self.band, self.model.dim)[0]

    def twist(self, shape: tuple[int, ...]) -> np.ndarray:
        """Of the boundaries, for the adiabatic polaron on the model's own lattice."""
        return np.zeros(len(shape))

    def second_order(self, shape: tuple[int, ...]) -> float:
        """On a lattice that is twisted to hold the band's minimum."""
        if shape not in self._second_orders:
            self._second_orders[shape] = self.supercell(shape, self.bottom[0]).second_order()
        return self._second_orders[shape]

    @property
    def hermitian(self) -> "Lattices":
        """Without the part of the vertex that only an interpolation's error gives it."""
        return self

    def allows(self, cell: Supercell, field: np.ndarray) -> bool:
        """Whether the model still holds with the phonons so displaced."""
        return True

    def _trial_momenta(self) -> np.ndarray:
        return probe_momenta(self.model, _TRIALS)

    def _check_periodic_band(self) -> None:
        k = self._trial_momenta()[0]
        here = self.band(k)
        moved = self.band(k + 2 * np.pi * np.eye(self.model.dim)[:, None])
        if np.abs(moved - here).max() > 1e-4 * np.abs(here).max():
            raise InputError(
                "electron(k) is not periodic in 2π, so it has no form in real space. If its phases "
                "hold the orbitals' positions, take those out of electron and vertex"
            )

    def _harmonics(self, offsets: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Shape (q, δ, a, b, branches)."""
        k = 2 * np.pi * offsets / (2 * offsets.max() + 1)
        values = self._values("vertex", k[None], q[:, None])
        xp = self.xp
        is_singular = ~xp.isfinite(values).all((1, 2, 3, 4)) & ~q.any(1)  # as Coulomb's is
        values = xp.where(is_singular.reshape(-1, 1, 1, 1, 1), 0, values)
        waves = np.exp(-1j * offsets @ k.T) / len(k)
        harmonics = waves[None] @ values.reshape(len(q), len(k), -1)
        return xp.moveaxis(harmonics.reshape(values.shape), 2, -1)

    def missed_by(self, offsets: np.ndarray) -> Any:
        """The share of Σ|V|² that these harmonics in k leave out."""
        xp, (k, q) = self.xp, self._trial_momenta()
        exact = xp.moveaxis(self._values("vertex", k, q), 1, -1)
        series = xp.einsum(
            "qd,qd...->q...", np.exp(1j * k @ offsets.T), self._harmonics(offsets, q)
        )
        return xp.sum(xp.abs(series - exact) ** 2) / (xp.sum(xp.abs(exact) ** 2) + 1e-36)

    def _needed_harmonics(self) -> tuple[np.ndarray, float]:
        for size in _HARMONIC_GRIDS[self.model.dim]:
            offsets = cells_of((size,) * self.model.dim)
            missed = self.missed_by(offsets)
            if missed < _EXACT:
                return offsets, 0.0
        if not missed < ROUGHEST:
            raise InputError(
                f"vertex(k, q) has no short form in real space: {size} harmonics in k on each axis "
                f"miss {missed:.1g} of |V|². It must be smooth and periodic in k"
            )
        return offsets, float(missed)

    def largest(self) -> int:
        """The most cells whose vertex can be tabulated."""
        model = self.model
        entries = len(self.offsets) * model.branches * model.orbitals**2
        return min(limits.VERTEX_ENTRIES // entries, limits.CELLS)

    def modes(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Terms, np.ndarray]:
        """At a lattice's momenta: ω (q, branches), the terms, and G (q, terms, branches)."""
        q = momenta_of(shape)
        terms, coupling = from_harmonics(self.offsets, self._harmonics(self.offsets, q), q)
        volume = 1 if self.spacing is None else self.spacing.prod()
        return self._values("phonon", q, q), terms, coupling / volume**0.5

    def supercell(self, shape: tuple[int, ...], p: np.ndarray) -> Supercell:
        if math.prod(shape) > self.largest():
            raise InputError(
                f"sites: {math.prod(shape):,} cells are past the limit of {self.largest():,} for "
                "this model's vertex in real space"
            )
        phonon, terms, coupling = self.modes(shape)
        if not (np.isfinite(coupling).all() and np.isfinite(phonon).all()):
            raise InputError("the vertex or the phonon is not finite at a momentum of the lattice")
        soft = (phonon <= 1e-6 * phonon.max()) | ((phonon < 0.01 * phonon.max()) & ~coupling.any(1))
        if soft[1:].any() or self.own:  # on an infinite lattice, q = 0 alone has no weight
            driven = np.abs(coupling.mT[soft]).max(initial=0) > 1e-5 * np.abs(coupling).max()
            if driven:
                raise InputError(
                    "phonon: a mode without energy has a vertex, so the polaron sinks without end"
                )
        coupling.mT[soft] = 0
        # A mode without a vertex does nothing, unless its energy sets a step or a scale.
        stiffest = phonon[coupling.any(1)].max(initial=0) or phonon.max() or 1
        phonon = np.where(soft, stiffest, np.minimum(phonon, stiffest))
        band = self.band(p + momenta_of(shape))
        return Supercell(shape, p, band, phonon, terms, coupling, self.accuracy).pruned(_EXACT)

    def displacement(self, cell: Supercell, field: np.ndarray) -> np.ndarray:
        """⟨b + b†⟩ (cells, branches), with the phase of each branch's b that makes it real."""
        local = cell.to_cells(field)
        volume = 1 if self.spacing is None else self.spacing.prod()
        return (local * np.exp(-0.5j * np.angle((local**2).sum(0)))).real / volume**0.5


class CrystalLattices(Lattices):
    """A crystal's tables are in real space already."""

    model: WannierTables

    def __init__(self, model: Any) -> None:
        self.model, self.spacing, self.own = widen(model), None, sites_of(model)
        self.steps = self.model.lattice[: model.dim, : model.dim]
        self.accuracy, self._second_orders = 0.0, {}
        # A sheet's screened vertex is finite at q = 0, so its images act as 1 / L².
        self.image_powers = (1, 3) if model.dim == 3 else (2, 3)

    def twist(self, shape: tuple[int, ...]) -> np.ndarray:
        """So that the lattice holds the edge, from which a crystal's energies are counted."""
        offset = (
            self.model.edge - 2 * np.pi * np.round(self.model.edge * shape / (2 * np.pi)) / shape
        )
        return np.where(np.abs(offset) > 1e-5, offset, 0)

    def band(self, k: np.ndarray) -> np.ndarray:
        return self.model.hamiltonian(k, np)

    @cached_property
    def bottom(self) -> tuple[np.ndarray, float]:
        return self.model.edge, 0.0

    def largest(self) -> int:
        return limits.VERTEX_ENTRIES // self.model.table[0].size

    def modes(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Terms, np.ndarray]:
        model, q = self.model, momenta_of(shape)
        used = np.flatnonzero(model.factor)
        coupling = np.empty((len(q), len(used), model.branches), np.complex64)
        phonon = np.empty((len(q), model.branches))
        for rows in np.array_split(np.arange(len(q)), -(-len(q) // 512)):
            phonon[rows], patterns = model.modes(q[rows], np)
            coupling[rows] = (model.deformation(q[rows], np).mT @ patterns)[:, used]
        offset, (row, column) = model.offset[used].astype(int), model.ends[used].T
        return phonon, Terms(offset, row, column, model.factor[used]), coupling

    @cached_property
    def hermitian(self) -> Lattices:
        table = self.model.table
        if np.isrealobj(table):
            return self
        real = CrystalLattices(replace(self.model, table=table.real))
        real.accuracy = float(np.sum(table.imag**2) / np.sum(np.abs(table) ** 2))
        return real

    def allows(self, cell: Supercell, field: np.ndarray) -> bool:
        """A vertex that is linear in a sheet's tilt gains from it without end. The term in its
        square, which would undo that, is not in EPW's files."""
        if self.model.dim == 3 or np.abs(self.displacement(cell, field)).max() < _FURTHEST:
            return True
        self.notes = (
            f"lower states in which the sheet buckles by over {_FURTHEST:g} angstrom were set "
            "aside, since the linear coupling does not hold there",
        )
        return False

    def displacement(self, cell: Supercell, field: np.ndarray) -> np.ndarray:
        """Of the atoms (cells, atoms, 3), in Å."""
        chunks = np.array_split(momenta_of(cell.shape), -(-cell.cells // 512))
        patterns = np.concatenate([self.model.modes(q, np)[1] for q in chunks])
        moves = cell.to_cells(patterns @ field[..., None]).real[..., 0] * self.model.zero_point
        return moves.reshape(cell.cells, -1, 3)


def sites_of(model: Model) -> tuple[int, ...] | None:
    """The cells on each axis of a finite lattice."""
    sites = model.space.sites
    return None if sites is None else tuple(np.broadcast_to(sites, model.dim).tolist())
