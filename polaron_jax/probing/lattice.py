"""A model in real space, as `adiabatic`, the field and real time all take it.

    H = Σ h c†(R, a) c(R + δ, b) + Σ ω b†b + Σ_t,R O_t(R) X_t(R),
    X_t(R) = N^(-1/2) Σ_qν G_tν(q) exp(iqR) b†_qν + h.c.,

where O_t is a Hermitian term of `models.stencils`. A subclass says where the band and the modes
come from, and all the rest follows here.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from polaron_jax import limits
from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError
from polaron_jax.models.cells import FINE_GRID, Minimum, band_minima, cells_of, momenta_of
from polaron_jax.models.fourier import series
from polaron_jax.models.geometry import Geometry
from polaron_jax.models.spaces import SOME_MOMENTA
from polaron_jax.models.stencils import Halves, Links, Terms, strongest
from polaron_jax.probing.supercell import Supercell

Shape = tuple[int, ...]  # the cells on each axis

BAND_GRID = {1: 65, 2: 17, 3: 13}  # momenta on an axis, from which the hoppings are read
EXACT = 1e-11  # of Σ|V|²: what float32's rounding leaves
ROUGHEST = 1e-4  # of Σ|V|², or of the band's variance, which a form in real space may miss
_NEGLIGIBLE = 1e-9  # of a sum of squares, in the stencils of real time
_SOFT = 1e-6  # of the highest phonon: a mode below has no energy


class Modes(NamedTuple):
    phonon: Float[Numbers, "q branches"]
    terms: Terms
    coupling: Any  # G (q, terms, branches)


class Waves(NamedTuple):
    """The modes of the `couplings`, in the order of a lattice's Fourier transform."""

    phonon: Any  # (branches, *cells)
    coupling: Complex[Any, "terms branches *cells"]


class Lattice(ABC):
    geometry: Geometry
    branches: int
    sites: Shape | None  # of a finite lattice
    entries: int  # of G at one momentum

    xp: ModuleType = np
    spacing: np.ndarray | None = None  # of the grid that stands for a continuum
    accuracy = 0.0  # the share of Σ|V|² that its terms miss
    weakest = _NEGLIGIBLE  # the share that its `couplings` leave out
    image_powers = 1, 3  # of 1 / L, in the energy of a polaron with its periodic images
    may_forbid = False  # whether there are states that it never `allows`
    notes: tuple[str, ...] = ()  # on the states that it has not allowed

    @abstractmethod
    def band(self, k: np.ndarray) -> np.ndarray:
        """Shape (k, a, b)."""

    @abstractmethod
    def modes(self, shape: Shape) -> Modes:
        """At the momenta of a lattice of this shape."""

    @property
    def dim(self) -> int:
        return len(self.geometry.steps)

    @property
    def orbitals(self) -> int:
        return len(self.geometry.centres)

    @cached_property
    def band_grid(self) -> int:
        return BAND_GRID[self.dim]

    @property
    def grid(self) -> Shape:
        return self.sites or (FINE_GRID[self.dim],) * self.dim

    @property
    def resolving(self) -> int:
        """The fewest cells on an axis that tell its modes from their aliases; 0 if none do."""
        return 0

    def check_grid(self) -> None:
        """Raise `InputError` unless `grid` can stand for the whole zone."""
        return

    @property
    def largest(self) -> int:
        """The most cells whose vertex can be tabulated."""
        return min(limits.VERTEX_ENTRIES // self.entries, limits.CELLS)

    @property
    def hermitian(self) -> "Lattice":
        """Without the part of the vertex that only an interpolation's error gives it."""
        return self

    @cached_property
    def bottom(self) -> Minimum:
        return band_minima(self.band, self.dim)[0]

    def twist(self, shape: Shape) -> np.ndarray:
        """Of the boundaries, for the adiabatic polaron on the model's own sites."""
        return np.zeros(self.dim)

    def supercell(self, shape: Shape, p: np.ndarray) -> Supercell:
        if math.prod(shape) > self.largest:
            raise InputError(
                f"sites: {math.prod(shape):,} cells are past the limit of {self.largest:,} for "
                "this model's vertex in real space"
            )
        phonon, terms, coupling = self.modes(shape)
        if not (np.isfinite(coupling).all() and np.isfinite(phonon).all()):
            raise InputError("the vertex or the phonon is not finite at a momentum of the lattice")
        is_idle = (phonon < 0.01 * phonon.max()) & ~coupling.any(1)
        soft = (phonon <= _SOFT * phonon.max()) | is_idle
        has_weight = soft[1:].any() or self.sites  # on an infinite lattice, q = 0 alone has none
        if has_weight and np.abs(coupling.mT[soft]).max(initial=0) > 1e-5 * np.abs(coupling).max():
            raise InputError(
                "phonon: a mode without energy has a vertex, so the polaron sinks without end"
            )
        coupling.mT[soft] = 0
        # A mode without a vertex does nothing, unless its energy sets a step or a scale.
        stiffest = phonon[coupling.any(1)].max(initial=0) or phonon.max() or 1
        phonon = np.where(soft, stiffest, np.minimum(phonon, stiffest))
        band = self.band(p + momenta_of(shape))
        return Supercell(shape, p, band, phonon, terms, coupling, self.accuracy).pruned(EXACT)

    def second_order(self, shape: Shape) -> float:
        """On a lattice that is twisted to hold the band's minimum."""
        if shape not in self._second_orders:
            self._second_orders[shape] = self.supercell(shape, self.bottom.k).second_order
        return self._second_orders[shape]

    @cached_property
    def _second_orders(self) -> dict[Shape, float]:
        return {}

    def allows(self, cell: Supercell, field: np.ndarray) -> bool:
        """Whether the model still holds with the phonons so displaced."""
        return True

    def displacement(self, cell: Supercell, field: np.ndarray) -> np.ndarray:
        """⟨b + b†⟩ (cells, branches), with the phase of each branch's b that makes it real."""
        local = cell.to_cells(field)
        return (local * np.exp(-0.5j * np.angle((local**2).sum(0)))).real

    @cached_property
    def all_hoppings(self) -> Numbers:
        """h (cells of the `band_grid`, a, b)."""
        grid = (self.band_grid,) * self.dim
        band = self.band(momenta_of(grid))
        on_grid = band.reshape(grid + band.shape[1:])
        return self.xp.fft.fftn(on_grid, axes=range(self.dim), norm="forward").reshape(band.shape)

    @cached_property
    def hop_places(self) -> tuple[np.ndarray, ...]:
        """Those of `all_hoppings` that count."""
        squares = np.abs(self.all_hoppings) ** 2
        on_site = np.zeros(squares.shape, bool)
        on_site[0] = np.eye(self.orbitals, dtype=bool)
        cells = cells_of((self.band_grid,) * self.dim)
        k = 2 * np.pi * (np.arange(1, 257)[:, None] * SOME_MOMENTA[1, : self.dim] % 1)
        missed = np.abs(series(k, cells, self.all_hoppings, np) - self.band(k)) ** 2
        if missed.mean(0).sum() > ROUGHEST * squares[~on_site].sum() + 1e-12 * squares.sum():
            raise InputError(
                f"electron(k) has hops beyond {cells.max()} cells, as a band with a kink does; "
                "the real-time method needs a smooth band"
            )
        return np.nonzero(on_site | (squares > _NEGLIGIBLE * squares.sum()))

    @cached_property
    def hops(self) -> Links:
        cell, row, column = self.hop_places
        return Links(cells_of((self.band_grid,) * self.dim)[cell], row, column)

    @property
    def hopping(self) -> Numbers:
        """h, for each of `hops`."""
        return self.all_hoppings[self.hop_places]

    def kept_modes(self, shape: Shape) -> Modes:
        """`modes`, for a lattice that is small enough to keep them."""
        if shape not in self._kept_modes:
            self._kept_modes[shape] = self.modes(shape)
        return self._kept_modes[shape]

    @cached_property
    def _kept_modes(self) -> dict[Shape, Modes]:
        return {}

    @cached_property
    def term_places(self) -> np.ndarray:
        """Those of the terms that count."""
        coupling = self.kept_modes(self.grid).coupling
        if not np.isfinite(coupling).all():
            raise InputError("the vertex is not finite at a momentum of the lattice")
        return strongest((np.abs(coupling) ** 2).sum((0, 2)), self.weakest)

    @cached_property
    def couplings(self) -> Halves:
        return self.kept_modes(self.grid).terms.chosen(self.term_places).halves()

    def waves(self, shape: Shape) -> Waves:
        """A mode without energy is left out: `Request` has seen to it that it has no weight."""
        phonon, _, coupling = self.kept_modes(shape)
        coupling = self.xp.where(phonon[:, None] > _SOFT * phonon.max(), coupling, 0)
        coupling = self.xp.moveaxis(coupling[:, self.term_places], 0, -1)
        return Waves(phonon.T.reshape(-1, *shape), coupling.reshape(*coupling.shape[:2], *shape))

    def distances(self, links: Links, direction: np.ndarray) -> np.ndarray:
        """How far each link takes the electron. The current is i j = [X, H], so H times these."""
        steps = self.geometry.steps @ direction
        centres = self.geometry.centres @ steps
        return centres[links.row] - centres[links.column] - links.offset @ steps


def sites_of(sites: Any, dim: int) -> Shape | None:
    return None if sites is None else tuple(np.broadcast_to(sites, dim).tolist())
