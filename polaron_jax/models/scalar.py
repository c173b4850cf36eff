"""Models of one band that stand for a model of several orbitals."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from polaron_jax.models.base import Batched, Model
from polaron_jax.models.spaces import SOME_MOMENTA, Components, Space
from polaron_jax.xla import matrices
from polaron_jax.xla.entries import Entry

_FUSED_ORBITALS = 3


@dataclass(frozen=True)
class _OneBand(Model):
    """With the phonons of `inner`."""

    inner: Model
    parameters = ("inner",)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.inner.dim

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.inner.branches

    @property
    def space(self) -> Space:
        return self.inner.space

    def choose_branch(self, u: Array, momentum: Components) -> tuple[Array, Any, Array]:
        return self.inner.choose_branch(u, momentum)

    def phonon(self, q: Array) -> Array:
        return self.inner.phonon(q)


@dataclass(frozen=True)
class Confined(_OneBand):
    """The electron keeps to one mixture of the orbitals, which can only raise its energy."""

    mixture: Array
    parameters = ("inner", "mixture")  # type: ignore[assignment]

    def _expectation(self, matrix: Array) -> Array:
        return (matrix * jnp.outer(self.mixture.conj(), self.mixture)).sum((-1, -2))

    def electron(self, k: Array) -> Array:
        return self._expectation(self.inner.electron(k)).real

    def vertex(self, k: Array, q: Array) -> Array:
        return self._expectation(self.inner.vertex(k, q))


@dataclass(frozen=True)
class Outline(_OneBand):
    """The sizes of the matrices, by which a population chooses its moves.

    Its band is a smooth mean of the bands that favours the lowest, and never lies below it. Its
    vertex leaves k out, which would cost more to follow than it gains.
    """

    pivot: Array  # an energy below all bands
    parameters = ("inner", "pivot")  # type: ignore[assignment]
    vertex_depends_on_k = False

    def band_of(self, matrix: Array) -> Array:
        """The pivot plus tr R / tr R², where R is the resolvent there."""
        above = matrices.shifted(matrix, -self.pivot, len(matrix))
        scale = matrices.trace(above).real  # keeps the squares in range
        if len(matrix) > _FUSED_ORBITALS:
            resolvent = matrices.inverse(above) * scale
            squares = len(matrix) * matrices.size(resolvent) ** 2
            return self.pivot + scale * matrices.trace(resolvent).real / squares
        rows = [[x * Entry(scale) for x in row] for row in matrices.inverse_entries(above)]
        squares = reduce(jnp.add, ((x * x.conj()).re for row in rows for x in row))
        return self.pivot + scale * sum(row[i].re for i, row in enumerate(rows)) / squares

    def electron(self, k: Array) -> Array:
        return self.band_of(self.inner.electron(k))

    def vertex(self, k: Array, q: Array) -> Array:
        momenta = SOME_MOMENTA[: 1 + self.inner.vertex_depends_on_k, : self.dim].astype(q.dtype)
        values = jnp.stack([self.inner.vertex(k, q) for k in momenta])
        return jnp.sqrt((values * values.conj()).real.mean((0, -2, -1)) * self.inner.orbitals)

    def batched(self) -> Batched:
        return _BatchedOutline(self)


class _BatchedOutline(Batched):
    def electron(self, k: Components) -> Array:
        return self.model.band_of(Batched(self.model.inner).electron(k))

    def vertex(
        self, k: Components, q: Components, total: Components, branch: Array | None
    ) -> Array:
        """The few momenta k lie along one more axis, so that the vertex is compiled only once."""
        inner, batch = self.model.inner, q[0].shape
        momenta = SOME_MOMENTA[: 1 + inner.vertex_depends_on_k].astype(q[0].dtype)
        shape = len(momenta), *batch
        k = tuple(
            jnp.broadcast_to(x.reshape(-1, *[1] * len(batch)), shape) for x in momenta.T[: len(q)]
        )
        q, branch = jax.tree.map(lambda x: jnp.broadcast_to(x[None], shape), (q, branch))
        values = Batched(inner).vertex(k, q, k, branch)
        squares = (values.real**2 + values.imag**2).reshape(-1, *batch)
        return jnp.sqrt(reduce(jnp.add, squares) / (len(momenta) * inner.orbitals))
