"""The base of models that change one thing about another, once that is prepared."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from polaron_jax.models.base import Model
from polaron_jax.models.spaces import Components


@dataclass(frozen=True)
class Wrapped(Model):
    inner: Model
    parameters = ("inner",)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.inner.dim

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.inner.branches

    @property
    def orbitals(self) -> int:  # type: ignore[override]
        return self.inner.orbitals

    def choose_branch(self, u: Array, momentum: Components) -> tuple[Array, Any, Array]:
        return self.inner.choose_branch(u, momentum)

    @property
    def space(self) -> Any:
        return self.inner.space

    @property
    def vertex_depends_on_k(self) -> bool:
        return self.inner.vertex_depends_on_k

    def may_be_rough(self, function: str) -> bool:
        return self.inner.may_be_rough(function)

    def electron(self, k: Array) -> Array:
        return self.inner.electron(k)

    def phonon(self, q: Array) -> Array:
        return self.inner.phonon(q)

    def vertex(self, k: Array, q: Array) -> Array:
        return self.inner.vertex(k, q)
