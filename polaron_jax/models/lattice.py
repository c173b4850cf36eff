"""The Holstein and BLF-SSH models."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.arrays import Scalar
from polaron_jax.checks import InputError, check_integer, check_positive, is_traced
from polaron_jax.models.base import Batched, Model
from polaron_jax.models.spaces import Components
from polaron_jax.models.table import Table, Term
from polaron_jax.xla.trigonometry import sin_pi, sincos_turns


def check_lattice(dim: int, sites: int | None) -> None:
    check_integer("dim", dim, 1, 3)
    if sites is not None:
        check_integer("sites", sites, 1, limits.SITES)


class _Hypercubic(Model):
    parameters = ("t", "omega", "g", "e0")
    t: ArrayLike
    omega: ArrayLike
    g: ArrayLike
    e0: ArrayLike
    sites: int | None

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        super().check()
        check_positive("omega", self.omega, or_zero=True)
        check_lattice(self.dim, self.sites)

    def energy_range(self) -> tuple[Any, Any]:
        energies: Any = self.t, self.omega, self.g
        xp: Any = jnp if is_traced(energies) else np
        return self.e0, xp.abs(xp.asarray(energies, float)).max()

    def smooth_width(self) -> Any:
        return 4 * np.abs(lax.stop_gradient(self.t))

    def rescaled(self, unit: Scalar, zero: Scalar) -> Model:
        moved = {name: getattr(self, name) for name in self.parameters} | {"e0": self.e0 - zero}
        return replace(self, **{name: x / unit for name, x in moved.items()})  # type: ignore[type-var]

    def electron(self, k: Array) -> Array:
        return -2 * jnp.cos(k).sum() * self.t + self.e0

    def _table_with(self, coupling: list[Term]) -> Table:
        origin, t = (0,) * self.dim, self.t * 1.0  # type: ignore[operator]
        steps = np.kron(np.eye(self.dim, dtype=int), [[1], [-1]]).tolist()
        band = [Term(origin, (0, 0), self.e0), *(Term(tuple(x), (0, 0), -t) for x in steps)]
        terms = band, [Term(origin, (0,), self.omega)], coupling
        return Table.of(terms, self.dim, 1, 1, self.sites)


@dataclass(frozen=True)
class Holstein(_Hypercubic):
    """A local coupling g to phonons of one energy, on a hypercubic lattice."""

    t: ArrayLike
    omega: ArrayLike
    g: ArrayLike
    e0: ArrayLike = 0.0
    dim: int = 1
    sites: int | None = None
    vertex_depends_on_k = False

    def phonon(self, q: Array) -> Array:
        return jnp.asarray(self.omega)

    def vertex(self, k: Array, q: Array) -> Array:
        return jnp.asarray(self.g)

    def as_table(self) -> Table:
        return self._table_with([Term((0, 0) * self.dim, (0, 0, 0), self.g)])

    def batched(self) -> Batched:
        return _BatchedHolstein(self)


@dataclass(frozen=True)
class BLFSSH(_Hypercubic):
    """Phonons that modulate the hopping of a chain: the vertex is g (sin(k + q) - sin k)."""

    t: ArrayLike
    omega: ArrayLike
    g: ArrayLike
    e0: ArrayLike = 0.0
    phonons: str = "acoustic"
    sites: int | None = None
    dim = 1

    def check(self) -> None:
        super().check()
        if self.phonons not in ("acoustic", "optical"):
            raise InputError(f"phonons must be 'acoustic' or 'optical', not {self.phonons!r}")

    def phonon(self, q: Array) -> Array:
        if self.phonons == "optical":
            return jnp.asarray(self.omega)
        return jnp.abs(jnp.sin(q / 2)).sum() * self.omega

    def vertex(self, k: Array, q: Array) -> Array:
        return (jnp.sin(k + q) - jnp.sin(k)).sum() * self.g

    def smooth_width(self) -> Any:
        """An acoustic phonon's kink is harmless, since the vertex vanishes there."""
        return super().smooth_width() + lax.stop_gradient(self.omega) * (self.phonons == "acoustic")

    def as_table(self) -> Table | None:
        if self.phonons == "acoustic":
            return None
        waves = {(1, 1): -0.5j, (-1, -1): 0.5j, (1, 0): 0.5j, (-1, 0): -0.5j}
        return self._table_with([Term(cell, (0, 0, 0), x * self.g) for cell, x in waves.items()])

    def batched(self) -> Batched:
        return _BatchedBLFSSH(self)


class _BatchedHolstein(Batched):
    """Momenta as (sin, cos) for each axis: adding two then needs no trigonometry."""

    def encode(self, momentum: Components) -> Components:
        if momentum[0].ndim == 0:  # the external momentum, whose derivatives must be smooth at 0
            return tuple(part for k in momentum for part in (jnp.sin(k), jnp.cos(k)))
        return tuple(part for k in momentum for part in sincos_turns(k / (2 * math.pi)))

    def add(self, k: Components, q: Components) -> Components:
        total: list[Array] = []
        for sin_k, cos_k, sin_q, cos_q in zip(k[::2], k[1::2], q[::2], q[1::2], strict=True):
            total += sin_k * cos_q + cos_k * sin_q, cos_k * cos_q - sin_k * sin_q
        return tuple(total)

    def negate(self, q: Components) -> Components:
        return tuple(part if index % 2 else -part for index, part in enumerate(q))

    def electron(self, k: Components) -> Array:
        return self.model.e0 - 2 * self.model.t * sum(k[1::2])

    def phonon(self, components: Components, branch: Array | None) -> Array:
        return jnp.broadcast_to(self.model.omega, components[0].shape)

    def vertex(
        self, k: Components, q: Components, total: Components, branch: Array | None
    ) -> Array:
        return jnp.broadcast_to(self.model.g, k[0].shape)


class _BatchedBLFSSH(_BatchedHolstein):
    def phonon(self, components: Components, branch: Array | None) -> Array:
        if self.model.phonons == "optical":
            return super().phonon(components, branch)
        turns = components[0] / (2 * math.pi)
        return self.model.omega * jnp.abs(sin_pi(turns - jnp.floor(turns + 0.5)))

    def vertex(
        self, k: Components, q: Components, total: Components, branch: Array | None
    ) -> Array:
        return self.model.g * (total[0] - k[0])
