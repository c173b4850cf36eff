"""A tangent that is worked out only if somebody uses it.

JAX would run the rule of a `custom_jvp` for every output of a function under `grad`. This
primitive hides a rule until `grad` comes back to it with a cotangent, or `jit` finds it alive.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_deferred = Primitive("deferred_tangent")


def deferred(
    rule: Callable[[Any, Any], Array] | str, like: Array, fixed: Any, tangents: Any
) -> Array:
    """`rule(fixed, tangents)`, which is linear in the tangents and has the type of `like`.

    A text in its place is raised as a `TypeError`. Forward mode outside `jit` cannot know which
    tangents are used, and so gets NaN and a warning.
    """
    leaves, structure = jax.tree.flatten((fixed, tangents))

    def flat(*leaves: Array) -> Array:
        assert callable(rule)
        return rule(*jax.tree.unflatten(structure, leaves)).astype(like.dtype)

    like = jax.core.ShapedArray(like.shape, like.dtype)  # type: ignore[assignment]
    return _deferred.bind(
        *map(jnp.asarray, leaves), rule=flat if callable(rule) else rule, like=like
    )


def _evaluated(*leaves: Array, rule: Any, like: Any) -> Array:
    if isinstance(rule, str):
        raise TypeError(rule)
    return rule(*leaves)


def _at_once(*leaves: Array, rule: Any, like: Any) -> Array:
    if callable(rule):
        return rule(*leaves)
    warnings.warn(f"some tangents of this result are NaN: {rule}", RuntimeWarning, stacklevel=1)
    return jnp.full(like.shape, jnp.nan, like.dtype)


def _transposed(cotangent: Array, *leaves: Any, **parameters: Any) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(leaves)
    zeros = {
        i: jnp.zeros(x.aval.shape, x.aval.dtype)
        for i, x in enumerate(leaves)
        if ad.is_undefined_primal(x)
    }

    def linear(tangents: dict[int, Array]) -> Array:
        return _evaluated(*(tangents.get(i, x) for i, x in enumerate(leaves)), **parameters)

    (found,) = jax.vjp(linear, zeros)[1](cotangent)
    return [found.get(i) for i in range(len(leaves))]


def _batched(leaves: Any, axes: Any, *, rule: Any, like: Any) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    rule = jax.vmap(rule, tuple(axes)) if callable(rule) else rule
    return _deferred.bind(*leaves, rule=rule, like=like.update(shape=(size, *like.shape))), 0


_deferred.def_impl(_at_once)
_deferred.def_abstract_eval(lambda *leaves, rule, like: like)
ad.primitive_transposes[_deferred] = _transposed
batching.primitive_batchers[_deferred] = _batched
mlir.register_lowering(_deferred, mlir.lower_fun(_evaluated, multiple_results=False))
