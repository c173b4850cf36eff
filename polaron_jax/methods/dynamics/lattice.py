"""A lattice model in real space.

    H = Σ h c†(R, a) c(R + δ, b) + Σ ω b†b + Σ_t,R O_t(R) X_t(R),
    X_t(R) = N^(-1/2) Σ_qν G_tν(q) exp(iqR) b†_qν + h.c.,

where O_t is a Hermitian term of `models.stencils`.
"""

import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.models.base import Model
from polaron_jax.models.cells import cells_of
from polaron_jax.models.stencils import Terms, strongest
from polaron_jax.probing.discretise import BAND_GRID, Lattices

FINE_GRID = {1: 64, 2: 16, 3: 8}  # momenta on an axis, from which an infinite lattice is read
_NEGLIGIBLE = 1e-9  # of a sum of squares: float32's rounding stays below it
_WEAK = 1e-3  # of a crystal's Σ|V|², whose thousands of weakest terms are dropped
_ROUGHEST = 1e-4  # of the band's variance, which the hops may miss
_SOFT = 1e-6  # of the highest phonon: a mode below has no energy


class Links(NamedTuple):
    """Operators c†(R, row) c(R + offset, column)."""

    offset: np.ndarray  # (links, dim)
    row: np.ndarray
    column: np.ndarray


class Couplings(NamedTuple):
    """The halves of the terms: `factor` × link × X_term(R + place)."""

    links: Links
    factor: np.ndarray
    term: np.ndarray
    place: np.ndarray  # (links, dim)


class Modes(NamedTuple):
    """At the momenta of a lattice, in the order of its Fourier transform."""

    phonon: Any  # ω (branches, *cells)
    coupling: Any  # G (terms, branches, *cells)


class Lattice:
    """Which hops and terms a model has is settled once. Their values may be traced later."""

    def __init__(self, source: Lattices) -> None:
        self.source, self.sites, self.is_crystal = source, source.own, source.model.is_crystal
        self.dim, self.orbitals = source.model.dim, source.model.orbitals
        self.grid = self.sites or (FINE_GRID[self.dim],) * self.dim
        self._tabulated = cache(source.modes)
        self._band_grid = (BAND_GRID[self.dim],) * self.dim
        self._hop_places = self._needed_hops()
        cell, row, column = self._hop_places
        self.hops = Links(cells_of(self._band_grid)[cell], row, column)
        _, terms, coupling = self._tabulated(self.grid)
        if not np.isfinite(coupling).all():
            raise InputError("the vertex is not finite at a momentum of the lattice")
        self._kept_terms = strongest(
            (np.abs(coupling) ** 2).sum((0, 2)), _WEAK if self.is_crystal else _NEGLIGIBLE
        )
        self.couplings = _halves(terms.chosen(self._kept_terms))

    @property
    def xp(self) -> Any:
        return self.source.xp

    def traced(self, model: Model) -> "Lattice":
        other = copy.copy(self)
        other.source = self.source.traced(model)
        other._tabulated = cache(other.source.modes)
        return other

    def _needed_hops(self) -> tuple[np.ndarray, ...]:
        squares = np.abs(self.source.hoppings()) ** 2
        on_site = np.zeros(squares.shape, bool)
        on_site[0] = np.eye(self.orbitals, dtype=bool)
        cells = np.abs(cells_of(self._band_grid)).max(1)
        if squares[cells == cells.max()].sum() > _ROUGHEST * squares[~on_site].sum() + 1e-12:
            raise InputError(
                f"electron(k) has hops beyond {cells.max() - 1} cells, as a band with a kink does; "
                "the real-time method needs a smooth band"
            )
        return np.nonzero(on_site | (squares > _NEGLIGIBLE * squares.sum()))

    def hopping(self) -> Any:
        """h, for each of `hops`."""
        return self.source.hoppings()[self._hop_places]

    def modes(self, shape: tuple[int, ...]) -> Modes:
        """A mode without energy is left out: `Request` has seen to it that it has no weight."""
        xp, (phonon, _, coupling) = self.xp, self._tabulated(shape)
        coupling = xp.where(phonon[:, None] > _SOFT * phonon.max(), coupling, 0)
        coupling = xp.moveaxis(coupling[:, self._kept_terms], 0, -1)
        if self.is_crystal and not self.sites:
            phonon = self._with_longest_waves(phonon, coupling, shape)
        return Modes(phonon.T.reshape(-1, *shape), coupling.reshape(*coupling.shape[:2], *shape))

    def _with_longest_waves(self, phonon: Any, coupling: Any, shape: tuple[int, ...]) -> Any:
        """A dipole's waves that are longer than the lattice shift all levels alike.

        They take the place of the rigid translation at q = 0, with all that the lattice misses.
        """
        densities, power = self._kept_terms < self.orbitals, self.source.image_powers[0]
        here, coarse, fine = (
            (np.abs(self._tabulated(x)[2][:, : self.orbitals]) ** 2).sum(2).mean(dtype=float)
            for x in (shape, self.grid, tuple(2 * n for n in self.grid))
        )
        missed = fine + (fine - coarse) / (2**power - 1) - here
        coupling[densities, 0, 0] = (max(missed, 0) * len(phonon)) ** 0.5
        return np.r_[[[phonon[1, -1], *phonon[0, 1:]]], phonon[1:]]

    def missing(self) -> Any:
        """The share of a traced model's hops or vertex that the first model did not have."""
        hops, vertex = self.source.hoppings(), self._tabulated(self.grid)[2]
        pairs = (hops, self.hopping()), (vertex, vertex[:, self._kept_terms])
        squares = [[(x * x.conj()).real.sum() + 1e-30 for x in pair] for pair in pairs]
        return sum(1 - kept / whole for whole, kept in squares)


def _halves(terms: Terms) -> Couplings:
    """A density is its own conjugate, and so has one half of twice the size."""
    index = np.arange(len(terms.factor))
    is_density = terms.factor == 0.5
    factor = np.where(is_density, 1, terms.factor)
    other = terms.chosen(~is_density)
    links = Links(
        np.concatenate([terms.offset, -other.offset]),
        np.concatenate([terms.row, other.column]),
        np.concatenate([terms.column, other.row]),
    )
    return Couplings(
        links,
        np.concatenate([factor, other.factor.conj()]),
        np.concatenate([index, index[~is_density]]),
        np.concatenate([0 * terms.offset, -other.offset]),
    )
