"""Judgement that stays in NumPy, with its double precision, whether or not a call is traced.

A method is written once, with these in the places where it looks at its numbers.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from polaron_jax.arrays import Tree
from polaron_jax.checks import is_traced, widen

Result = TypeVar("Result")


def is_staged(tree: Tree) -> bool:
    """Whether `jit` or `vmap` hides its numbers. Inside `jit`, placing any constant shows that."""
    if is_traced(tree):
        tree = lax.stop_gradient(tree)  # which unwraps what only `grad` traces
    return is_traced((tree, jax.device_put(np.float32(0))))


def on_host(function: Callable[..., Result], like: Result, *arguments: Tree) -> Result:
    """`function(*arguments)`, without a gradient.

    Under a trace it is a callback, whose result has the shapes and the static parts of `like`.
    So `function` must not call JAX, which could wait for the very program that waits for it.
    """

    def call(*arguments: Tree) -> Result:
        with np.errstate(all="ignore"):  # the checks report what is not finite
            return function(*jax.tree.map(lambda x: x[()], widen(arguments)))

    def rounded(*arguments: Tree) -> list[np.ndarray]:
        found = zip(jax.tree.leaves(call(*arguments)), shapes, strict=True)
        return [np.asarray(x, shape.dtype) for x, shape in found]

    if is_traced(arguments):
        arguments = lax.stop_gradient(arguments)
    if not is_traced(arguments):
        return call(*arguments)
    blanks, structure = jax.tree.flatten(like)
    shapes = [jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in blanks]
    leaves = jax.pure_callback(rounded, shapes, *arguments, vmap_method="sequential")
    return jax.tree.unflatten(structure, leaves)


def repeat_until(
    is_over: Callable[[Result], Tree], step: Callable[[Result], Result], state: Result, staged: bool
) -> Result:
    """JAX's loop if the call is `staged`, or else Python's, whose steps can save and stop."""
    if staged:
        return lax.while_loop(lambda state: ~is_over(state), step, state)
    while not is_over(state):
        state = step(state)
    return state
