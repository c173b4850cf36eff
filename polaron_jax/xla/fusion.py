"""Control over what XLA fuses."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


def stored(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once.

    Left alone, XLA's CPU backend fuses each layer into every gather of the next and so computes
    it many times over, a hundredfold slowdown. It ignores optimisation barriers, but it does
    not fuse across a branch that it cannot predict. The GPU backend needs no such help.
    """
    run = jax.jit(lambda: compute())  # so that it is traced once, however deeply this is nested
    shapes = run.eval_shape()

    def never() -> T:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def behind_branch() -> T:
        return lax.cond(lax.optimization_barrier(np.True_), run, never)

    return lax.platform_dependent(cpu=behind_branch, default=run)
