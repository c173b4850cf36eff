"""Operations on tables of shape (rows, *batch), in the forms that XLA compiles well.

With the batch last, gathering whole rows vectorises. Reductions over rows do not, so they are
spelt out.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def take(table: Array, rows: np.ndarray | Array) -> Array:
    index = rows.astype(np.int32)
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(table: Array, rows: Array) -> Array:
    """`table[rows[b], b]` for each member b of the batch."""
    lanes = table.shape[1]
    return take(table.ravel(), rows * lanes + jnp.arange(lanes, dtype=rows.dtype))


def fold(combine: Callable[[Array, Array], Array], table: Array) -> Array:
    """Reduce over the rows."""
    while len(table) > 16 and len(table) % 4 == 0:
        table = reduce(combine, table.reshape(4, -1, *table.shape[1:]))
    return reduce(combine, table)


def minima(table: Array, groups: Sequence[np.ndarray]) -> Array:
    """The minimum over each group of rows, in stages, so that large groups compile fast."""
    longest = max(map(len, groups))
    width = min(longest, 8)
    chunks = [np.resize(rows, (-(-len(rows) // width), width)) for rows in groups]
    columns = np.concatenate(chunks).T
    lowest = stored(lambda: reduce(jnp.minimum, (take(table, rows) for rows in columns)))
    if longest == width:
        return lowest
    return minima(lowest, np.split(np.arange(len(lowest)), np.cumsum(list(map(len, chunks)))[:-1]))


def stored(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once.

    Left alone, XLA's CPU backend fuses each layer into every gather of the next and so computes
    it many times over, a hundredfold slowdown. It ignores optimisation barriers, but it does
    not fuse across a branch that it cannot predict. The GPU backend needs no such help.
    """
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run() -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts)

    def never() -> list[Array]:
        return [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]

    def behind_branch() -> list[Array]:
        return lax.cond(lax.optimization_barrier(np.True_), run, never)

    leaves = lax.platform_dependent(cpu=behind_branch, default=run)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
