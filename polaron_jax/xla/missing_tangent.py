"""The tangent of a number that has no gradient, which is an error only if it is used.

`custom_vjp` could raise that error, but would rule out forward mode for the numbers beside it.
"""

import warnings

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from polaron_jax.arrays import Tree

_missing = Primitive("missing_tangent")


def missing_tangent(reason: str, tangents: Tree) -> Array:
    """One number. Forward mode outside `jit` cannot tell what is used, so it gets NaN."""
    return _missing.bind(sum(jnp.sum(x).real for x in jax.tree.leaves(tangents)), reason=reason)


def _refuse(*_: object, reason: str) -> Tree:
    raise TypeError(reason)


def _unknown(tangent: Array, reason: str) -> Array:
    warnings.warn(f"some tangents of this result are NaN: {reason}", RuntimeWarning, stacklevel=1)
    return jnp.nan * tangent


def _transposed(cotangent: Array, tangent: object, reason: str) -> Tree:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(reason=reason)


_missing.def_impl(_unknown)
_missing.def_abstract_eval(lambda tangent, reason: tangent)
batching.defvectorized(_missing)
ad.primitive_transposes[_missing] = _transposed
mlir.register_lowering(_missing, _refuse)
