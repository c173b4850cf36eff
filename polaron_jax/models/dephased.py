"""A complex vertex whose phase depends on the phonon alone, as most do with one band.

Each line is emitted and absorbed once, so such a phase drops out of every diagram. What is left is
real, and its sweeps take a quarter of the products.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.models.base import Batched
from polaron_jax.models.spaces import SOME_MOMENTA, Components
from polaron_jax.xla.unrolling import over_batch


class BatchedDephased(Batched):
    """For one branch and one orbital."""

    def open_line(self, components: Components, branch: Array | None) -> Components:
        """The cosine and the sine of the line's phase, up to their sign."""
        shape, dtype = (len(SOME_MOMENTA), *components[0].shape), components[0].dtype
        momenta = SOME_MOMENTA.T[: len(components)].astype(dtype)
        k = [
            jnp.broadcast_to(np.expand_dims(x, tuple(range(1, len(shape)))), shape) for x in momenta
        ]
        q = [jnp.broadcast_to(part[None], shape) for part in components]
        values = lax.stop_gradient(over_batch(self.model.vertex, k, q))
        largest = reduce(jnp.maximum, jnp.abs(values.real) + jnp.abs(values.imag))
        largest = jnp.maximum(largest, jnp.finfo(dtype).tiny)[None]
        real, imaginary = values.real / largest, values.imag / largest
        # The sum of the squares has twice the phase, and vanishes only if all values do.
        x, y = sum(real * real - imaginary * imaginary), sum(2 * real * imaginary)
        side = jnp.maximum(jnp.sqrt(x * x + y * y) + jnp.abs(x), 0.25)
        length = jnp.sqrt(side * side + y * y)
        return jnp.where(x >= 0, side, y) / length, jnp.where(x >= 0, y, side) / length

    def vertex(self, k: Components, q: Components, total: Components, branch: Any) -> Array:
        def turned(k: Array, q: Array, phase: Array) -> Array:
            value = self.model.vertex(k, q)
            return value.real * phase[0] + value.imag * phase[1]

        return over_batch(turned, k, q, branch)
