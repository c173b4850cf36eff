"""Sums by bin that come out alike in any order, which a GPU does not fix."""

import jax
import jax.numpy as jnp
from jax import Array

_COUNTS = 2**30  # that the weights' sizes add up to, so that no bin overflows 32 bits


def histogram(index: Array, weights: Array, bins: int) -> Array:
    """Whole numbers add exactly. A second pass adds what the first has rounded away."""
    total = jnp.zeros(bins, weights.dtype)
    for _ in range(2):
        unit = jnp.maximum(jnp.abs(weights).sum() / _COUNTS, jnp.finfo(weights.dtype).tiny)
        counts = jnp.round(weights / unit)
        total += unit * jnp.zeros(bins, jnp.int32).at[index].add(counts.astype(jnp.int32))
        weights -= unit * counts
    return total


@jax.custom_vjp
def gathered(table: Array, index: Array) -> Array:
    """`table[index]`, whose gradient is such a sum."""
    return table[index]


gathered.defvjp(
    lambda table, index: (table[index], (table, index)),
    lambda given, change: (histogram(given[1], change, len(given[0])), None),
)
