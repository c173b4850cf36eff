"""The `Lattice` of a model that is given by its three functions."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from polaron_jax.arrays import Numbers, Scalar
from polaron_jax.checks import InputError, widen
from polaron_jax.models.base import Model
from polaron_jax.models.cells import FINE_GRID, cells_of, momenta_of
from polaron_jax.models.fourier import series
from polaron_jax.models.geometry import Geometry
from polaron_jax.models.identity import PROBES, probe_momenta, values_at
from polaron_jax.models.stencils import all_terms, from_harmonics
from polaron_jax.probing.lattice import EXACT, ROUGHEST, Lattice, Modes, Shape, sites_of
from polaron_jax.probing.supercell import Supercell

# For each dimension, the points on an axis of k that are tried for the vertex's harmonics.
_HARMONICS = {1: (3, 5, 9, 17, 33, 65), 2: (3, 5, 7, 11, 17), 3: (3, 5, 7, 9, 11)}
_TRACED_HARMONICS = {1: 17, 2: 7, 3: 5}  # where none can be tried
_TRIALS = 32  # pairs of k and q at which the harmonics are tested
# The same for q, with the share of Σ|V|² that a grid should miss at most, and that it may.
_GRIDS = {
    1: (16, 32, 64, 128, 256, 512, 1024),
    2: (8, 12, 16, 24, 32, 48, 64),
    3: (4, 6, 8, 12, 16, 24),
}
_FINE, _COARSEST, _OFF_GRID = 3e-4, 3e-3, 512


@dataclass(eq=False)
class FormulaLattice(Lattice):
    """With `jnp` as its `xp`, the model may be traced."""

    model: Model
    geometry: Geometry
    spacing: np.ndarray | None = None
    xp: ModuleType = np
    peaks: np.ndarray | None = None  # the momenta of the vertex's narrow ones

    def __post_init__(self) -> None:
        depends_on_k = self.model.vertex_depends_on_k
        self._take(_TRACED_HARMONICS[self.dim] if depends_on_k else 1)
        if self.xp is np and self.spacing is None:
            self._check_periodic_band()
        if self.xp is np and depends_on_k:
            self._find_harmonics()

    def _take(self, harmonics: int) -> None:
        """So many on each axis of k."""
        self.harmonics, self.offsets = harmonics, cells_of((harmonics,) * self.dim)

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.model.branches

    @property
    def sites(self) -> Shape | None:  # type: ignore[override]
        return sites_of(self.model.space.sites, self.dim)

    @property
    def entries(self) -> int:  # type: ignore[override]
        return len(self.offsets) * self.branches * self.orbitals**2

    @cached_property
    def grid(self) -> Shape:  # type: ignore[override]
        return self.sites or (max(FINE_GRID[self.dim], self.resolving),) * self.dim

    @cached_property
    def resolving(self) -> int:  # type: ignore[override]
        if self.sites or self.spacing is not None:
            return 0
        sizes = [n for n in _GRIDS[self.dim] if n**self.dim <= self.largest] or _GRIDS[self.dim][:1]
        for size in sizes:
            if (missed := self._aliased((size,) * self.dim)) < _FINE:
                break
        return size if missed < _COARSEST else 0

    def check_grid(self) -> None:
        if not (self.sites or self.resolving):
            raise InputError(
                "vertex(k, q) or phonon(q) reaches too far in real space, or has too narrow a peak "
                "in q, for a grid to stand for the infinite lattice"
            )

    def _aliased(self, shape: Shape) -> float:
        """The share of Σ|V|² that the Fourier series through a grid misses between its points."""
        k, between = probe_momenta(self.model, _OFF_GRID)
        between = between if self.peaks is None else np.vstack([between, self.peaks])
        waves = np.exp(1j * between @ cells_of(shape).T)

        def compared(name: str) -> tuple[np.ndarray, np.ndarray]:
            """The squares (q, branches) of the function, and of what the series misses."""
            on_grid, exact = (
                np.nan_to_num(self._values(name, k[:2], q[:, None]), posinf=0, neginf=0).swapaxes(
                    1, 2
                )
                for q in (momenta_of(shape), between)
            )
            terms = np.fft.fftn(on_grid.reshape(*shape, -1), axes=range(self.dim), norm="forward")
            missed = (waves @ terms.reshape(len(on_grid), -1)).reshape(exact.shape) - exact
            exact, missed = (
                (np.abs(x) ** 2).reshape(*x.shape[:2], -1).sum(2) for x in (exact, missed)
            )
            return exact, missed

        (vertex, missed), (phonon, shift) = compared("vertex"), compared("phonon")
        even, tops = slice(_OFF_GRID), slice(_OFF_GRID, None)
        if np.any(missed[tops].sum(1) > vertex[tops].sum(1) / 4 + vertex[even].sum(1).mean()):
            return 1.0
        of_vertex = missed[even].sum() / (vertex[even].sum() + 1e-300)
        return of_vertex + (vertex * shift)[even].sum() / ((vertex * phonon)[even].sum() + 1e-300)

    @property
    def _volume(self) -> float:
        return 1 if self.spacing is None else self.spacing.prod()

    def _values(self, name: str, k: np.ndarray, q: np.ndarray) -> np.ndarray:
        """On the host in batches of one size, so that they are compiled once."""
        k, q = self.xp.broadcast_arrays(k, q)
        shape, model = k.shape[:-1], self.model
        own = (model.branches,) * (name != "electron") + (model.orbitals,) * 2 * (name != "phonon")
        if self.xp is jnp:
            flat = (x.reshape(-1, model.dim) for x in (k, q))
            return values_at(model, *flat)[name].reshape(shape + own)  # type: ignore[return-value]
        scale = 1 if self.spacing is None else self.spacing
        count = math.prod(shape)
        padded = (np.resize(x / scale, (-(-count // PROBES), PROBES, model.dim)) for x in (k, q))
        found = np.concatenate([values_at(model, *x)[name] for x in zip(*padded, strict=True)])
        return widen(found[:count].reshape(shape + own))

    def band(self, k: np.ndarray) -> np.ndarray:
        return self._values("electron", k, k)

    def modes(self, shape: Shape) -> Modes:
        return self._modes_at(momenta_of(shape))

    def _modes_at(self, q: np.ndarray) -> Modes:
        terms, coupling = from_harmonics(self.offsets, self._harmonics_at(q), q)
        return Modes(self._values("phonon", q, q), terms, coupling / self._volume**0.5)

    def displacement(self, cell: Supercell, field: np.ndarray) -> np.ndarray:
        return super().displacement(cell, field) / self._volume**0.5

    def _check_periodic_band(self) -> None:
        k = probe_momenta(self.model, _TRIALS)[0]
        here = self.band(k)
        moved = self.band(k + 2 * np.pi * np.eye(self.dim)[:, None])
        if np.abs(moved - here).max() > 1e-4 * np.abs(here).max():
            raise InputError(
                "electron(k) is not periodic in 2π, so it has no form in real space. If its phases "
                "hold the orbitals' positions, take those out of electron and vertex"
            )

    def _harmonics_at(self, q: np.ndarray) -> np.ndarray:
        """Shape (q, δ, a, b, branches)."""
        xp, k = self.xp, momenta_of((self.harmonics,) * self.dim)
        values = self._values("vertex", k[None], q[:, None])
        is_singular = ~xp.isfinite(values).all((1, 2, 3, 4)) & ~q.any(1)  # as Coulomb's is
        values = xp.where(is_singular.reshape(-1, 1, 1, 1, 1), 0, values)
        waves = np.exp(-1j * self.offsets @ k.T) / len(k)
        harmonics = waves[None] @ values.reshape(len(q), len(k), -1)
        return xp.moveaxis(harmonics.reshape(len(q), -1, *values.shape[2:]), 2, -1)

    def _missed(self) -> Scalar:
        """The share of Σ|V|² that the harmonics leave out."""
        xp, (k, q) = self.xp, probe_momenta(self.model, _TRIALS)
        exact = xp.moveaxis(self._values("vertex", k, q), 1, -1)
        summed = xp.einsum("qd,qd...->q...", np.exp(1j * k @ self.offsets.T), self._harmonics_at(q))
        return xp.sum(xp.abs(summed - exact) ** 2) / (xp.sum(xp.abs(exact) ** 2) + 1e-36)

    def _find_harmonics(self) -> None:
        for harmonics in _HARMONICS[self.dim]:
            self._take(harmonics)
            if (missed := self._missed()) < EXACT:
                return
        if not missed < ROUGHEST:
            raise InputError(
                f"vertex(k, q) has no short form in real space: {harmonics} harmonics in k on each "
                f"axis miss {missed:.1g} of |V|². It must be smooth and periodic in k"
            )
        self.accuracy = float(missed)

    def placed_like(self, other: "FormulaLattice") -> "FormulaLattice":
        """With the hops and terms of `other`, since JAX may trace its own numbers."""
        for name in "harmonics", "offsets", "band_grid", "hop_places", "term_places", "grid":
            setattr(self, name, getattr(other, name))
        return self

    def left_out(self) -> Any:
        """The share of the hoppings' and the vertex's squares that have no place among those."""
        vertex = self.kept_modes(self.grid).coupling
        pairs = (self.all_hoppings, self.hopping), (vertex, vertex[:, self.term_places])
        squares = [[(x * x.conj()).real.sum() + 1e-30 for x in pair] for pair in pairs]
        return sum(1 - kept / whole for whole, kept in squares) + self._missed()

    def tabulated(self, shapes: set[Shape]) -> "TabulatedLattice":
        in_order = tuple(sorted(shapes))
        phonon, _, coupling = self._modes_at(np.concatenate([momenta_of(x) for x in in_order]))
        tables = self.all_hoppings, phonon, coupling, self._missed()
        places = tuple(map(tuple, self.offsets.tolist())), self.band_grid, self.sites
        return TabulatedLattice(*tables, self.geometry, in_order, *places)


@jax.tree_util.register_dataclass
@dataclass(eq=False)
class TabulatedLattice(Lattice):
    """A pytree of arrays, which takes a traced model to the host, where JAX cannot be called."""

    hoppings: Complex[Numbers, "cells a b"]
    phonon: Float[Numbers, "q branches"]  # for one of the shapes after another
    coupling: Complex[Numbers, "q terms branches"]
    accuracy: Any = field()
    geometry: Geometry
    shapes: tuple[Shape, ...] = field(metadata={"static": True})
    offsets: tuple[Shape, ...] = field(metadata={"static": True})
    band_grid: int = field(metadata={"static": True})
    sites: Shape | None = field(metadata={"static": True})

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.phonon.shape[1]

    @property
    def entries(self) -> int:  # type: ignore[override]
        return self.coupling[0].size

    @cached_property
    def _cells(self) -> np.ndarray:
        cells = cells_of((self.band_grid,) * self.dim)
        squares = (np.abs(self.hoppings) ** 2).sum((1, 2))
        outermost = squares[np.abs(cells).max(1) == cells.max()].sum()
        if not (self.accuracy < ROUGHEST and outermost <= 1e-10 * squares.sum()):
            raise InputError("the band or the vertex reaches too far for its tables")
        return cells

    def band(self, k: np.ndarray) -> np.ndarray:
        return series(k, self._cells, self.hoppings, np)

    def modes(self, shape: Shape) -> Modes:
        first = sum(map(math.prod, self.shapes[: self.shapes.index(shape)]))
        rows = slice(first, first + math.prod(shape))
        terms = all_terms(np.array(self.offsets), self.orbitals)[0]
        return Modes(self.phonon[rows], terms, self.coupling[rows].copy())
