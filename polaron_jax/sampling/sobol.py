"""Scrambled Sobol points, each a function of the key and of its own number.

The scrambling is Owen's (1995), by a hash as in Burley (J. Comput. Graph. Tech. 9, 1, 2020).
"""

from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.arrays import Numbers
from polaron_jax.randomness import threefry, to_uniform

# Joe and Kuo's (SIAM J. Sci. Comput. 30, 2635, 2008), as in SciPy, which takes a second to import.
DIRECTIONS_FILE = Path(__file__).with_name("sobol_directions.npz")  # (64, SOBOL_BITS)
SOBOL_BITS = 20  # after 2²⁰ points, a stream goes on with a fresh scrambling


def sobol(
    key: Array, stream: Array, first: Array, dimensions: int, lanes: int, dtype: np.dtype
) -> Array:
    """Points `first` to `first + lanes` of one randomisation, with shape (dimensions, lanes).

    The scrambling is nested, like Owen's: each binary digit is flipped by a hash of the digits
    above it. That keeps the points a net and their errors near normal, which shifts do not.
    """
    directions, within_batch = _sobol_tables(dimensions, lanes)
    offset = reduce(
        jnp.bitwise_xor,
        (directions[:, bit] * (first >> bit & 1) for bit in range(SOBOL_BITS)),
    )
    counter = (first >> SOBOL_BITS) * dimensions + np.arange(dimensions, dtype=np.uint32)
    shift, scale = (seed[:, None] for seed in threefry(key, counter, stream))
    # With the bits reversed, sums and products carry information only to later digits.
    x = (within_batch ^ offset[:, None]) + shift
    x = x ^ x * np.uint32(0x9E3779BA)
    x = x * (scale | 1) + (shift >> 16)
    x = x ^ x * np.uint32(0x6A09E666)
    x = x * (shift >> 8 | 1) + (scale >> 16)
    x = x ^ x * np.uint32(0xBB67AE86)
    return to_uniform(reverse_bits(x), dtype)


@lru_cache(maxsize=64)
def _sobol_tables(dimensions: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """The bit-reversed direction numbers, and the first `lanes` points."""
    with np.load(DIRECTIONS_FILE) as table:
        directions = table["directions"][:dimensions]
    bits = np.arange(lanes, dtype=np.uint32)[:, None] >> np.arange(SOBOL_BITS, dtype=np.uint32) & 1
    return directions, np.bitwise_xor.reduce(directions[:, None] * bits, axis=2)


def reverse_bits(x: Numbers) -> Any:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = x >> width & np.uint32(mask) | (x & np.uint32(mask)) << width
    return x >> 16 | x << 16
