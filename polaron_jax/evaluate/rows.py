"""Operations on tables of shape (rows, *batch), in the forms that XLA compiles well.

With the batch last, gathering whole rows vectorises. Reductions over rows do not, so they are
spelt out.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.xla.fusion import stored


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
