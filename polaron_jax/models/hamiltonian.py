"""The one form in which every method takes a model. `probing.lowering` makes it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from polaron_jax.models import curvature, thermal
from polaron_jax.models.base import Batched, Model
from polaron_jax.models.dephased import BatchedDephased
from polaron_jax.models.spaces import Components, Space
from polaron_jax.models.table import Table
from polaron_jax.xla.matrices import shifted


class Scale(NamedTuple):
    """The source's energies are counted from `zero`, in `unit`."""

    unit: Array
    zero: Array


@dataclass(frozen=True)
class Hamiltonian(Model):
    """A model's three functions in the kernels' units, at its temperature.

    What a model does not need is None or empty, and then costs nothing.
    """

    source: Model  # prepared, so that its numbers are arrays
    scale: Scale | None = None  # unless the source's own parameters have taken it up
    temperature: Array | None = None  # it doubles the branches, as `thermal` explains
    peaks: Any = None  # of the vertex, towards which the momenta are drawn
    rough: tuple[str, ...] = ()  # the functions whose kinks add to the curvature
    is_dephased: bool = False  # whether the batched vertex is without its phase
    parameters = ("source", "scale", "temperature", "peaks")

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.source.dim

    @property
    def orbitals(self) -> int:  # type: ignore[override]
        return self.source.orbitals

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.source.branches * (1 if self.temperature is None else 2)

    @property
    def vertex_depends_on_k(self) -> bool:
        return self.source.vertex_depends_on_k

    @property
    def cost(self) -> int:  # type: ignore[override]
        return self.source.cost

    @property
    def is_long_ranged(self) -> bool:  # type: ignore[override]
        return self.source.is_long_ranged

    @property
    def space(self) -> Space:
        if self.peaks is None:
            return self.source.space
        return jax.lax.stop_gradient(self.peaks).zone

    @property
    def cold(self) -> "Hamiltonian":
        """In the kernels' units, and no more."""
        return Hamiltonian(self.source, self.scale)

    def _in_unit(self, energy: Array) -> Array:
        return energy if self.scale is None else energy / self.scale.unit

    def electron(self, k: Array) -> Array:
        if "electron" in self.rough:
            return curvature.with_kinks(self.cold.electron, k)
        band = self.source.electron(k)
        if self.scale is None:
            return band
        return self._in_unit(shifted(band, -self.scale.zero, self.orbitals))

    def phonon(self, q: Array) -> Array:
        if self.temperature is not None:
            return thermal.phonon(self.cold, q)
        return self._in_unit(self.source.phonon(q))

    def vertex(self, k: Array, q: Array) -> Array:
        if self.temperature is not None:
            return thermal.vertex(self.cold, self.temperature, k, q)
        if "vertex" in self.rough:
            return curvature.with_kinks(lambda k: self.cold.vertex(k, q), k)
        return self._in_unit(self.source.vertex(k, q))

    def choose_branch(self, u: Array, momentum: Components) -> tuple[Array, Any, Array]:
        if self.temperature is None:
            return self.source.choose_branch(u, momentum)
        return thermal.choose_branch(self.cold, self.temperature, u, momentum)

    def as_table(self) -> Table | None:
        """Without its temperature."""
        table = self.source.as_table()
        return table.rescaled(*self.scale) if table and self.scale else table

    def sketch(self) -> Model | None:
        likeness = self.source.sketch()
        return likeness and replace(self, source=likeness)

    def batched(self) -> Batched:
        if self.temperature is not None:
            return thermal.BatchedThermal(self.cold)
        if self.is_dephased:
            return BatchedDephased(self)
        return Batched(self) if self.scale or self.rough else self.source.batched()
