"""A traced model's finite lattice, as tables from which the host can work without JAX."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.models.base import Model
from polaron_jax.models.cells import cells_of
from polaron_jax.models.fourier import series
from polaron_jax.models.stencils import Terms, all_terms
from polaron_jax.probing.discretise import BAND_GRID, ROUGHEST, Lattices, sites_of
from polaron_jax.probing.localisation import search_shape

_HARMONICS = {1: 17, 2: 7, 3: 5}  # of the vertex in k on each axis, since none can be tried


class Tables(NamedTuple):
    hopping: Any  # (cells, a, b)
    modes: dict[tuple[int, ...], Any]  # ω and G, on the lattice and on that of the search
    missed: Any  # the share of Σ|V|² that the harmonics miss


class TracedLattices(Lattices):
    xp = jnp

    def __init__(self, model: Model) -> None:
        if not model.space.sites or model.is_crystal:
            raise InputError(
                "under jit, vmap or grad this needs a lattice of a given size, and none from EPW: "
                "give the model its sites"
            )
        self.model, self.spacing, self.own = model, None, sites_of(model)
        size = _HARMONICS[model.dim] if model.vertex_depends_on_k else 1
        self.offsets, self.steps = cells_of((size,) * model.dim), np.eye(model.dim)

    def tables(self) -> Tables:
        assert self.own
        modes = {shape: self.modes(shape)[::2] for shape in {self.own, search_shape(self.own)}}
        return Tables(self.hoppings(), modes, self.missed_by(self.offsets))


class TabulatedLattices(Lattices):
    def __init__(self, traced: TracedLattices, tables: Tables) -> None:
        """Only the form of `traced` is read."""
        vars(self).update(vars(traced))
        self.tables, self.accuracy, self._second_orders = tables, float(tables.missed), {}
        self.cells = cells_of((BAND_GRID[self.model.dim],) * self.model.dim)
        squares = (np.abs(tables.hopping) ** 2).sum((1, 2))
        outermost = squares[np.abs(self.cells).max(1) == self.cells.max()].sum()
        if not (self.accuracy < ROUGHEST and outermost <= 1e-10 * squares.sum()):
            raise InputError("the band or the vertex reaches too far for its tables")

    def band(self, k: np.ndarray) -> np.ndarray:
        return series(k, self.cells, self.tables.hopping, np)

    def modes(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Terms, np.ndarray]:
        phonon, coupling = self.tables.modes[shape]
        return phonon, all_terms(self.offsets, self.model.orbitals)[0], coupling.copy()
