"""The `Lattice` of a `Table`: its terms, on grids that their reach sets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import InputError, widen
from polaron_jax.models.geometry import Geometry
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.models.table import Table
from polaron_jax.probing.discretise import FormulaLattice
from polaron_jax.probing.lattice import BAND_GRID


@dataclass(eq=False)
class TableLattice(FormulaLattice):
    model: Table

    def __post_init__(self) -> None:
        if self.xp is np:
            self.model = widen(self.model)
        cells = np.array(self.model.coupling.cells)
        self._hops, self._places = cells[:, : self.dim], cells[:, self.dim :]
        offsets = np.unique(np.vstack([self._hops, -self._hops]), axis=0)
        self.harmonics = 2 * int(np.abs(offsets).max()) + 1
        self.offsets = offsets[np.lexsort((offsets % self.harmonics).T[::-1])]  # as in a transform
        furthest = int(np.abs(self.model.band.cells).max())
        self.band_grid = max(BAND_GRID[self.dim], 2 * furthest + 3)

    @cached_property
    def resolving(self) -> int:  # type: ignore[override]
        """So many cells that no mode is coupled to from both sides."""
        spans = self._places, self._places - self._hops, self.model.modes.cells
        return 2 * max(int(np.abs(x).max()) for x in spans) + 2

    def _values(self, name: str, k: np.ndarray, q: np.ndarray) -> Any:
        if name == "vertex":
            return self.model.coupling.at(self.xp.concatenate(self.xp.broadcast_arrays(k, q), -1))
        return self.model.band.at(k) if name == "electron" else self.model.modes.at(q).real

    def _harmonics_at(self, q: np.ndarray) -> Any:
        waves, amplitudes = np.exp(1j * q @ self._places.T), self.model.coupling.amplitudes
        rows = (np.flatnonzero((self._hops == offset).all(1)) for offset in self.offsets)
        harmonics = [self.xp.tensordot(waves[:, own], amplitudes[own], 1) for own in rows]
        return self.xp.moveaxis(self.xp.stack(harmonics, 1), 2, -1)


def traced_lattice(model: Hamiltonian, geometry: Geometry) -> FormulaLattice:
    if model.is_long_ranged or not model.space.is_periodic:
        raise InputError("under jit, vmap or grad this needs a lattice model that is not from EPW")
    table = model.as_table()
    return (
        TableLattice(table, geometry, xp=jnp) if table else FormulaLattice(model, geometry, xp=jnp)
    )
