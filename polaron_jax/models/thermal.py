"""One electron among thermal phonons, as a model at zero temperature with twice the branches.

A line of the first kind emits a phonon, with the weight n + 1. One of the second kind absorbs a
thermal phonon first, so it has the energy -ω and the weight n. This is Takahashi and Umezawa's
thermofield doubling (1975).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.models.base import Batched, Model
from polaron_jax.models.spaces import Components
from polaron_jax.xla import matrices

_COLDEST = 80  # ω / T, beyond which n is zero in float32


def _occupation(phonon: Array, temperature: Array) -> Array:
    frozen = phonon >= _COLDEST * temperature
    return jnp.where(
        frozen, 0, 1 / jnp.expm1(jnp.where(frozen, 1, phonon) / jnp.where(frozen, 1, temperature))
    )


def phonon(cold: Model, q: Array) -> Array:
    return jnp.concatenate([cold.phonon(q).ravel(), -cold.phonon(-q).ravel()])


def vertex(cold: Model, temperature: Array, k: Array, q: Array) -> Array:
    shape = cold.branches, cold.orbitals, cold.orbitals
    emit, absorb = (cold.vertex(*x).reshape(shape) for x in ((k, q), (k + q, -q)))
    weights = _occupation(jnp.abs(phonon(cold, q)), temperature) + np.repeat([1, 0], cold.branches)
    both = jnp.concatenate([emit, absorb.mT.conj()]) * jnp.sqrt(weights)[:, None, None]
    return both if cold.orbitals > 1 else both[:, 0, 0]


def choose_branch(
    cold: Model, temperature: Array, u: Array, momentum: Components
) -> tuple[Array, Any, Array]:
    """Each kind is drawn by its weight, which so goes into the measure."""
    branch, factor, rest = cold.choose_branch(u, momentum)
    batched, own = cold.batched(), branch if cold.branches > 1 else None
    energies = (batched.phonon(tuple(side * q for q in momentum), own) for side in (1, -1))
    # A mode without energy has no vertex either, or the model would have been refused.
    n, opposite = (_occupation(jnp.where(x > 0, x, np.inf), temperature) for x in energies)
    total = lax.stop_gradient(n + 1 + opposite)
    absorbs = rest * total < opposite
    weight = jnp.where(absorbs, opposite, n + 1)
    factor = factor * jnp.sqrt(total * weight / lax.stop_gradient(weight))
    return branch + cold.branches * absorbs, factor, rest


class BatchedThermal(Batched):
    """Its vertices lack the weights that `choose_branch` has taken."""

    def __init__(self, cold: Model) -> None:
        self.model, self.inner = cold, cold.batched()

    def _kind(self, branch: Any) -> tuple[Array, Array | None]:
        modes = self.model.branches
        return branch >= modes, branch % modes if modes > 1 else None

    def encode(self, momentum: Components) -> Components:
        return self.inner.encode(momentum)

    def add(self, k: Components, q: Components) -> Components:
        return self.inner.add(k, q)

    def negate(self, q: Components) -> Components:
        return self.inner.negate(q)

    def electron(self, k: Components) -> Array:
        return self.inner.electron(k)

    def phonon(self, components: Components, branch: Array | None) -> Array:
        absorbs, mode = self._kind(branch)
        energy = self.inner.phonon(tuple(jnp.where(absorbs, -q, q) for q in components), mode)
        return jnp.where(absorbs, -energy, energy)

    def open_line(self, components: Components, branch: Array | None) -> Any:
        absorbs, mode = self._kind(branch)
        return absorbs, self.inner.open_line(
            tuple(jnp.where(absorbs, -q, q) for q in components), mode
        )

    def vertex(self, k: Components, q: Components, total: Components, branch: Any) -> Array:
        absorbs, mode = branch if isinstance(branch, tuple) else self._kind(branch)

        def either(emitting: Components, absorbing: Components) -> Components:
            return tuple(jnp.where(absorbs, b, a) for a, b in zip(emitting, absorbing, strict=True))

        value = self.inner.vertex(
            either(k, total), either(q, self.negate(q)), either(total, k), mode
        )
        reverse = matrices.adjoint(value) if self.model.orbitals > 1 else value.conj()
        return jnp.where(absorbs, reverse, value)
