"""The energy's gradient, by the Hellmann-Feynman theorem. It is sampled only if it is asked for."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from polaron_jax.models.base import Model
from polaron_jax.results.types import PARTS, Quasiparticle

Physics = tuple[Model, Array]  # the model, and p
# Maps the physics, and numbers that stay fixed, to a value that has the energy's gradient.
StandIn = Callable[[Physics, Any], Array]


def in_band(band: int, hamiltonian: Array, matrices: Array) -> Array:
    """The energy is stationary in the vector, which so needs no gradient at a degeneracy."""
    vector = jnp.linalg.eigh(jax.lax.stop_gradient(hamiltonian))[1][:, band]
    return (matrices * jnp.outer(vector.conj(), vector)).sum((-2, -1)).real


def of_free_electron(band: int, physics: Physics, fixed: Any) -> Array:
    model, p = physics
    bare = model.electron(p)
    return bare if model.orbitals == 1 else in_band(band, bare, bare)


def with_gradient(
    result: Quasiparticle, physics: Physics, stand_in: StandIn, fixed: Any, *, forward: bool
) -> Quasiparticle:
    """The same numbers. The other parts get a NaN gradient, which cannot pass for a zero."""
    parts = {}
    for name in PARTS:
        rule = (stand_in, forward) if name == "energy" else (undefined, False)
        part = getattr(result, name)
        parts[name] = dataclasses.replace(part, mean=part.mean + _zero(*rule, physics, fixed))
    return dataclasses.replace(result, **parts)


def undefined(physics: Physics, fixed: Any) -> Array:
    return jnp.nan * jnp.stack([jnp.sum(leaf).real for leaf in jax.tree.leaves(physics)]).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zero(stand_in: StandIn, forward: bool, physics: Physics, fixed: Any) -> Array:
    return jnp.zeros((), physics[1].dtype)


@partial(_zero.defjvp, symbolic_zeros=True)
def _tangent(stand_in: StandIn, forward: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    physics, fixed = primals
    leaves, structure = jax.tree.flatten(_first_order_only(physics))
    moves = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
    moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}

    def value(varied: dict[int, Array]) -> Array:
        merged = [varied.get(i, leaf) for i, leaf in enumerate(leaves)]
        return stand_in(jax.tree.unflatten(structure, merged), fixed)

    at, zero = {i: leaves[i] for i in moving}, jnp.zeros((), physics[1].dtype)
    if not forward:
        return zero, jax.jvp(value, (at,), (moving,))[1].astype(zero.dtype)
    # A population's loops have no fixed length, so JAX cannot run them backwards.
    slopes = jax.jacfwd(value)(at)
    return zero, sum(jnp.sum(slopes[i] * moving[i]) for i in moving).astype(zero.dtype)  # type: ignore[union-attr]


@jax.custom_jvp
def _first_order_only(physics: Physics) -> Physics:
    return physics


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError("a quasiparticle's energy has only first derivatives; for E''(p), use its mass")
