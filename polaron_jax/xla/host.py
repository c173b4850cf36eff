"""Arithmetic and judgement that stay in NumPy, with its double precision, also under a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import is_traced, widen

Result = TypeVar("Result")


def on_host(function: Callable[..., Result], like: Result, *arguments: Any) -> Result:
    """`function(*arguments)`, without a gradient. Under a trace it has the shapes of `like`.

    `function` must not call JAX, which could wait for the very program that waits for it.
    """

    def call(*arguments: Any) -> Result:
        with np.errstate(all="ignore"):
            return function(*widen(arguments))

    def rounded(*arguments: Any) -> Result:
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), call(*arguments), shapes)

    if not is_traced(arguments):
        return call(*arguments)
    shapes = jax.eval_shape(lambda: jax.tree.map(lambda x: jnp.array(np.asarray(x)), like))
    arguments = jax.lax.stop_gradient(arguments)
    return jax.pure_callback(rounded, shapes, *arguments, vmap_method="sequential")
