"""Gradients of numbers that were found without them. Each is worked out only if it is asked for."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from polaron_jax.arrays import Tree
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.results.types import PARTS, Quasiparticle
from polaron_jax.xla.missing_tangent import missing_tangent
from polaron_jax.xla.precision import all_digits

Physics = tuple[Hamiltonian, Array]  # the model, and p


class Change(NamedTuple):
    """Of the physics."""

    physics: Physics
    moves: dict[int, Array]  # the tangents of those leaves that have any

    def _with(self, varied: dict[int, Array]) -> Physics:
        leaves, structure = jax.tree.flatten(self.physics)
        return jax.tree.unflatten(structure, [varied.get(i, x) for i, x in enumerate(leaves)])

    @property
    def _moving(self) -> dict[int, Array]:
        return {i: x for i, x in enumerate(jax.tree.leaves(self.physics)) if i in self.moves}

    def of(self, function: Callable[[Physics], Array]) -> Array:
        return jax.jvp(lambda x: function(self._with(x)), (self._moving,), (self.moves,))[1]

    def jacobian(self, function: Callable[[Physics], Tree], has_aux: bool = False) -> Tree:
        """By each real number of `steps`, on a last axis. JAX runs it forwards, as a loop without
        a fixed length needs."""
        numbers, unravel = ravel_pytree(_in_parts(self._moving))

        def varied(numbers: Array) -> Tree:
            parts = unravel(numbers).items()
            return function(
                self._with({i: lax.complex(*x) if len(x) > 1 else x[0] for i, x in parts})
            )

        return jax.jacfwd(varied, has_aux=has_aux)(numbers)

    @property
    def steps(self) -> Array:
        return ravel_pytree(_in_parts(self.moves))[0]


def _in_parts(leaves: dict[int, Array]) -> dict[int, tuple[Array, ...]]:
    return {i: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for i, x in leaves.items()}


Rule = Callable[[Change, Tree], Array]


class Slope(NamedTuple):
    """`rule(change, fixed)` is a tangent. A text in its place says why there is none."""

    rule: Rule | str
    fixed: Tree = ()


Slopes = tuple[Slope, Slope]  # of the energy; and of the weight, the mass and the phonon number


def carrying(slope: Slope, physics: Physics, shape: tuple[int, ...] = ()) -> Array:
    """Zeros with that slope."""
    return _zeros(slope.rule, shape, physics, slope.fixed)


def with_gradients(
    result: Quasiparticle, physics: Physics, of_energy: Slope, of_others: Slope
) -> Quasiparticle:
    """The same numbers. `of_others` is that of the weight, the mass and the phonon number."""
    zeros = carrying(of_energy, physics), *carrying(of_others, physics, (len(PARTS) - 1,))
    parts = {name: getattr(result, name) for name in PARTS}
    moved = zip(parts.items(), zeros, strict=True)
    return dataclasses.replace(
        result, **{name: dataclasses.replace(x, mean=x.mean + zero) for (name, x), zero in moved}
    )


def only_energy(method: str) -> Slope:
    return Slope(
        f"{method} has a gradient only for the energy; for that of the weight, the mass or the "
        "phonon number, use method='series'"
    )


def in_band(band: int, hamiltonian: Array, matrices: Array) -> Array:
    """The energy is stationary in the vector, which so needs no gradient at a degeneracy."""
    vector = jnp.linalg.eigh(lax.stop_gradient(hamiltonian))[1][:, band]
    return (matrices * jnp.outer(vector.conj(), vector)).sum((-2, -1)).real


def of_free_electron(band: int) -> Slopes:
    def energy(physics: Physics) -> Array:
        model, p = physics
        bare = model.electron(p)
        return bare if model.orbitals == 1 else in_band(band, bare, bare)

    return Slope(lambda change, _: change.of(energy)), Slope(lambda *_: jnp.zeros(len(PARTS) - 1))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zeros(rule: Rule | str, shape: tuple[int, ...], physics: Physics, fixed: Tree) -> Array:
    return jnp.zeros(shape, physics[1].dtype)


@partial(_zeros.defjvp, symbolic_zeros=True)
def _tangent(
    rule: Rule | str, shape: tuple[int, ...], primals: Tree, tangents: Tree
) -> tuple[Array, Array]:
    physics, fixed = primals
    moves = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
    moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}
    zeros = jnp.zeros(shape, physics[1].dtype)

    if isinstance(rule, str):
        return zeros, zeros + missing_tangent(rule, moving).astype(zeros.dtype)

    # JAX keeps nothing of a checkpointed function. So `grad` runs it only on its way back, and
    # not at all for a part that was not used.
    @partial(jax.checkpoint, prevent_cse=False)
    def tangent(physics: Physics, fixed: Tree, moves: dict[int, Array]) -> Array:
        with all_digits():
            return rule(Change(physics, moves), fixed).astype(zeros.dtype)

    return zeros, tangent(first_order_only(physics), fixed, moving)


@jax.custom_jvp
def first_order_only(physics: Tree) -> Tree:
    return physics


@first_order_only.defjvp
def _refuse(primals: Tree, tangents: Tree) -> Tree:
    raise TypeError("a polaron has only first derivatives; for E''(p), use its mass")
