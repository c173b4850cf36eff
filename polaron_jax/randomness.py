"""Counter-based random numbers.

A number depends only on the key and its counters, never on a device or on what was drawn
before. So a run can be split over devices, or resumed, without changing it. The generator is
that of Salmon, Moraes, Dror and Shaw (2011).
"""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


class Purpose(IntEnum):
    """Each has its own random numbers, as the self-energies have 0 to 3. Never reorder them."""

    SERIES, PILOT, POPULATION, SLOPES, RITZ, FIELD, PATH, DYNAMICS, BOLTZMANN, CUMULANT = range(
        4, 14
    )


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """JAX's own generator, Threefry-2x32, unrolled: on the CPU this runs several times faster."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = first + keys[0], second + keys[1]
    for group in range(5):
        for bits in (17, 29, 16, 24) if group % 2 else (13, 15, 26, 6):
            x = x + y
            y = x ^ (y << bits | y >> 32 - bits)
        x, y = x + keys[(group + 1) % 3], y + keys[(group + 2) % 3] + np.uint32(group + 1)
    return x, y


def fold_in(key: Array, first: int | Array, second: int | Array = 0) -> Array:
    return jnp.stack(threefry(key, jnp.uint32(first), jnp.uint32(second)))


def to_uniform(bits: Array, dtype: DTypeLike) -> Array:
    """Strictly between 0 and 1, so that logarithms and 1/q are safe."""
    if dtype == jnp.float32:
        return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
    return (bits.astype(dtype) + 0.5) * 2.0**-32


def uniform(key: Array, draw: Array, chains: Array, rows: int, dtype: np.dtype) -> Array:
    """Shape (rows, chains): the numbers of each chain's `draw`-th draw."""
    counter = jnp.uint32(draw) * rows + np.arange(rows, dtype=np.uint32)[:, None]
    return to_uniform(threefry(key, counter, chains[None])[0], dtype)
