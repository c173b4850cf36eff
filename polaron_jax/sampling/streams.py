"""Blocks of random numbers for a step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.randomness import threefry, to_uniform
from polaron_jax.xla.fusion import stored


def uniforms(key: Array, draw: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    count = int(np.prod(shape))
    words = threefry(key, jnp.uint32(draw), jnp.arange((count + 1) // 2, dtype=jnp.uint32))
    words = stored(lambda: words)
    return to_uniform(jnp.concatenate(words)[:count], dtype).reshape(shape)
