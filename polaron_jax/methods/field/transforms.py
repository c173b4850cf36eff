"""Convolutions over the lattice in real arithmetic, on arrays (channels, cells, walkers).

Hartley's transform, with the kernel cos + sin, is real and is its own inverse.
"""

from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate.rows import take
from polaron_jax.methods.field.gauge import opposite_momenta
from polaron_jax.models.cells import cells_of, momenta_of
from polaron_jax.sampling.flow import matmul
from polaron_jax.xla.fusion import stored

_MOST_DENSE = 256  # cells; up to here one matrix product is faster than an FFT


def hartley(values: Array, shape: tuple[int, ...]) -> Array:
    channels, cells, lanes = values.shape
    if cells <= _MOST_DENSE:
        angles = momenta_of(shape) @ cells_of(shape).T
        matrix = ((np.cos(angles) + np.sin(angles)) / cells**0.5).astype(values.dtype)
        if cells <= 16:  # a product this small would cost more to start than to do
            return stored(
                lambda: reduce(
                    jnp.add, (matrix[None, :, j, None] * values[:, j, None] for j in range(cells))
                )
            )
        return matmul(jnp.broadcast_to(matrix, (channels, cells, cells)), values)
    grid = values.mT.reshape(channels, lanes, *shape)
    # Two walkers share one complex transform.
    pairs = jnp.fft.fftn(lax.complex(grid[:, ::2], grid[:, 1::2]), axes=range(2, grid.ndim))
    pairs = (pairs * ((1 + 1j) / (2 * cells**0.5))).reshape(channels, -1, cells)
    both = stored(lambda: jnp.stack([pairs.real, pairs.imag], 2).reshape(channels, lanes, cells).mT)
    mirror = mirrored(both, shape).reshape(channels, cells, -1, 2)
    mirror = jnp.stack([mirror[..., 1], -mirror[..., 0]], -1).reshape(both.shape)
    return stored(lambda: both + mirror)


def mirrored(values: Array, shape: tuple[int, ...]) -> Array:
    """At -q."""
    return take_cells(values, opposite_momenta(shape))


def take_cells(values: Array, cells: np.ndarray) -> Array:
    return values.at[:, cells.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def kernel_of(transform: np.ndarray) -> np.ndarray:
    """For `convolved`, from the Fourier transform (q, outputs, inputs) of a real kernel."""
    return np.concatenate([transform.real, -transform.imag], 2).transpose(2, 1, 0)


def convolved(kernel: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """On the cells, from `values` in Hartley's space."""
    both = stored(lambda: jnp.concatenate([values, mirrored(values, shape)]))
    terms = (weights[..., None] * row[None] for weights, row in zip(kernel, both, strict=True))
    return hartley(stored(lambda: reduce(jnp.add, terms)), shape)


def total(values: Array) -> Array:
    """Over the first axis. XLA vectorises a product with ones, but no such reduction."""
    flat = values.reshape(len(values), -1)
    if len(values) <= 16:
        return stored(lambda: reduce(jnp.add, values))
    return matmul(jnp.ones((1, len(flat)), flat.dtype), flat).reshape(values.shape[1:])


def highest(values: Array) -> Array:
    """Over the first axis."""
    while len(values) > 1:
        ways = min(len(values), 16)
        rows = np.resize(np.arange(len(values)), (ways, -(-len(values) // ways)))
        values = stored(partial(_highest_of, values, rows))
    return values[0]


def _highest_of(values: Array, rows: np.ndarray) -> Array:
    return reduce(jnp.maximum, (take(values, each) for each in rows))
