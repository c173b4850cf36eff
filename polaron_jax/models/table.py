"""A short-ranged model as three finite sums of waves, from which every method reads it.

    band(k)      = Σ h exp(ikc)             for h c†(R, a) c(R + c, b)
    phonon(q)    = Σ w exp(iqc)             for w b†(R + c) b(R)
    vertex(k, q) = Σ g exp(ikc + iqs)       for g c†(R, a) c(R + c, b) b†(R + s) + h.c.

Where the terms lie is static, and their amplitudes are the leaves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Shaped

from polaron_jax import limits
from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.cells import momenta_of

Cell = tuple[int, ...]
NO_GAP = 1e-6  # of a mode's highest energy, within which its lowest is zero
_MODE_GRID = 24  # momenta on an axis at which that is looked for


class Term(NamedTuple):
    cell: Cell  # of a vertex, c and s in one row
    entry: tuple[int, ...]  # (a, b), (mode,) or (mode, a, b)
    amplitude: Any


@partial(jax.jit, static_argnums=2)
def _placed(values: list[Any], places: np.ndarray, shape: tuple[int, ...]) -> Array:
    stacked = jnp.array(values) * 1.0
    return jnp.zeros(math.prod(shape), stacked.dtype).at[places].set(stacked).reshape(shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Series:
    """The first of its cells is the origin."""

    amplitudes: Shaped[Numbers, "cells ..."]
    cells: tuple[Cell, ...] = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})  # of the terms, even if they are 0

    @classmethod
    def of(cls, terms: Sequence[Term], components: int, shape: tuple[int, ...]) -> "Series":
        cells = tuple(dict.fromkeys([(0,) * components, *(term.cell for term in terms)]))
        rows, shape = {cell: row for row, cell in enumerate(cells)}, (len(cells), *shape)
        if math.prod(shape) > limits.TABLE_ENTRIES:
            raise InputError(
                f"the terms lie in {len(cells):,} different cells, which for these orbitals and "
                f"modes is past the limit of {limits.TABLE_ENTRIES:,} entries"
            )
        places = np.array([np.ravel_multi_index((rows[c], *e), shape) for c, e, _ in terms], int)
        values = [term.amplitude for term in terms]
        if is_traced(values):
            return cls(_placed(values, places, shape), cells, tuple(places.tolist()))
        amplitudes = np.zeros(shape, complex)
        amplitudes.flat[places] = values
        return cls(
            amplitudes if amplitudes.imag.any() else amplitudes.real, cells, tuple(places.tolist())
        )

    def listed(self) -> tuple[np.ndarray, tuple[np.ndarray, ...], Numbers]:
        """For each term: its cell, its entry and its amplitude."""
        places = np.array(self.places, int)
        row, *entry = np.unravel_index(places, self.amplitudes.shape)
        return np.array(self.cells)[row], tuple(entry), self.amplitudes.ravel()[places]

    def at(self, momenta: Numbers) -> Any:
        """For momenta (..., components); in NumPy unless something is traced."""
        xp: Any = jnp if is_traced((momenta, self.amplitudes)) else np
        waves = xp.exp(1j * (momenta @ np.array(self.cells, float).T))
        return xp.tensordot(waves, self.amplitudes, 1)

    def hermitian(self, dim: int) -> "Series":
        """The mean of each term and its partner's conjugate, to the last bit."""
        cells, xp = np.array(self.cells), jnp if is_traced(self) else np
        hop, place = cells[:, :dim], cells[:, dim:]
        partners = np.hstack([-hop, place - hop[:, : place.shape[1]]])
        mirror = (partners[:, None] == cells).all(-1).astype(np.float32)
        mirrored = xp.tensordot(mirror, self.amplitudes, 1).conj()
        mirrored = mirrored.mT if mirrored.ndim > 2 else mirrored
        is_term = np.isin(np.arange(mirrored.size), self.places).reshape(mirrored.shape)
        return replace(self, amplitudes=(self.amplitudes + mirrored) / 2 * is_term)

    def term_by_term(self, *momenta: Array) -> Array:
        """For the kernels, which so see the momenta that it does not read."""
        total: Any = 0
        for cell, amplitude in zip(self.cells, jnp.asarray(self.amplitudes), strict=True):
            dim = len(cell) // len(momenta)
            if angles := [n * momenta[i // dim][i % dim] for i, n in enumerate(cell) if n]:
                amplitude = amplitude * (jnp.cos(sum(angles)) + 1j * jnp.sin(sum(angles)))
            total = total + amplitude
        return total


@dataclass(frozen=True)
class Table(Model):
    band: Series  # of (a, b)
    modes: Series  # of (mode,)
    coupling: Series  # of (mode, a, b)
    sites: int | None = None
    parameters = ("band", "modes", "coupling")

    def __post_init__(self) -> None:
        """Every orbital's own level is a term, since a new zero of energy moves them all."""
        levels = range(0, self.orbitals**2, self.orbitals + 1)
        places = tuple(dict.fromkeys([*self.band.places, *levels]))
        object.__setattr__(self, "band", replace(self.band, places=places))

    @classmethod
    def of(
        cls,
        terms: tuple[Sequence[Term], Sequence[Term], Sequence[Term]],
        dim: int,
        orbitals: int,
        branches: int,
        sites: int | None,
    ) -> "Table":
        matrix = orbitals, orbitals
        shapes = (dim, matrix), (dim, (branches,)), (2 * dim, (branches, *matrix))
        band, modes, coupling = (Series.of(x, *y) for x, y in zip(terms, shapes, strict=True))
        return cls(band, modes, coupling, sites)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self.band.cells[0])

    @property
    def orbitals(self) -> int:  # type: ignore[override]
        return self.band.amplitudes.shape[1]

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.modes.amplitudes.shape[1]

    @property
    def vertex_depends_on_k(self) -> bool:
        return bool(np.array(self.coupling.cells)[:, : self.dim].any())

    def gaps(self) -> np.ndarray:
        """Each mode's lowest energy over its highest, for known numbers."""
        q = momenta_of((_MODE_GRID if len(self.modes.cells) > 1 else 1,) * self.dim)
        energies = self.modes.at(q).real
        return energies.min(0) / (np.abs(energies).max(0) + 1e-300)

    def hermitian(self) -> "Table":
        """With a coupling to b + b†, as a `TightBinding` has."""
        return replace(self, **{x: getattr(self, x).hermitian(self.dim) for x in self.parameters})

    def as_table(self) -> "Table":
        return self

    def electron(self, k: Array) -> Array:
        matrix = self.band.term_by_term(k)
        return matrix if self.orbitals > 1 else matrix[0, 0].real

    def phonon(self, q: Array) -> Array:
        energies = self.modes.term_by_term(q).real
        return energies if self.branches > 1 else energies[0]

    def vertex(self, k: Array, q: Array) -> Array:
        shape = (self.branches,) * (self.branches > 1) + (self.orbitals,) * 2 * (self.orbitals > 1)
        return self.coupling.term_by_term(k, q).reshape(shape)

    def on_host(self, k: np.ndarray, q: np.ndarray) -> dict[str, np.ndarray]:
        """The three functions at rows of momenta."""
        band, matrix = self.band.at(k), (self.orbitals,) * 2 * (self.orbitals > 1)
        modes = (len(k), self.branches)[: 1 + (self.branches > 1)]
        return {
            "electron": band if matrix else band[:, 0, 0].real,
            "phonon": self.modes.at(q).real.reshape(modes),
            "vertex": self.coupling.at(np.hstack([k, q])).reshape(modes + matrix),
        }

    def rescaled(self, unit: Any, zero: Any) -> "Table":
        levels = np.zeros(self.band.amplitudes.shape, np.float32)
        levels[0] = np.eye(self.orbitals)
        band = self.band.amplitudes - zero * levels.astype(self.band.amplitudes.dtype)
        moved = replace(self, band=replace(self.band, amplitudes=band))
        return jax.tree.map(lambda amplitudes: amplitudes / unit, moved)

    def prepared(self, dtype: Any) -> "Table":
        def rounded(amplitudes: Numbers) -> Numbers:
            return amplitudes.astype(
                np.result_type(dtype, 1j if np.iscomplexobj(amplitudes) else 1)
            )

        return jax.tree.map(rounded, self)
