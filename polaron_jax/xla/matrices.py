"""Small matrices in the orbitals, of shape (rows, columns, *batch), spelt out so that they fuse.

No eigenvector is ever taken, so degenerate bands need no care, in values or in gradients.
"""

from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Numbers
from polaron_jax.xla.entries import Entry
from polaron_jax.xla.fusion import stored


def product(a: Array, b: Array) -> Array:
    return reduce(jnp.add, (a[:, j, None] * b[None, j] for j in range(len(b))))


def adjoint(a: Array) -> Array:
    return a.swapaxes(0, 1).conj()


def trace(a: Array) -> Array:
    return reduce(jnp.add, (a[i, i] for i in range(len(a))))


def size(a: Array) -> Array:
    """The root mean square of the singular values."""
    squares = (a * a.conj()).real.reshape(-1, *a.shape[2:])
    return jnp.sqrt(reduce(jnp.add, squares) / len(a))


def identity(like: Array) -> np.ndarray:
    return np.eye(len(like), dtype=like.dtype).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def shifted(energy: Array, shift: Numbers | float, orbitals: int) -> Array:
    """`energy` plus `shift` in every orbital; with one orbital, `energy` is no matrix."""
    return energy + shift if orbitals == 1 else energy + identity(energy) * shift


def inverse(a: Array) -> Array:
    """By Gauss and Jordan without pivots, for a matrix with a definite real or imaginary part."""

    def eliminate(a: Array, j: int) -> Array:
        is_j = (np.arange(len(a)) == j).reshape((-1,) + (1,) * (a.ndim - 2))
        row = jnp.where(is_j, 1, a[j]) * (a[j, j].conj() / (a[j, j] * a[j, j].conj()).real)[None]
        others = jnp.where(is_j[None], 0, a) - a[:, j, None] * row[None]
        return jnp.where(is_j[:, None], row[None], others)

    for j in range(len(a)):
        a = stored(partial(eliminate, a, j))
    return a


def lowest(energy: Array, orbitals: int) -> Array:
    """The lowest eigenvalue. It is for set-up, and has no gradient at a degeneracy."""
    if orbitals == 1:
        return energy
    return jnp.linalg.eigvalsh(jnp.moveaxis(energy, (0, 1), (-2, -1)))[..., 0]


def eigensystems(matrices: Array) -> tuple[Array, Array]:
    """`eigh` of (..., n, n). On the CPU, one matrix at a time.

    There, JAX 0.10 splits a batch over the thread pool and waits for it. If every thread of the
    pool is running a device that does so, they wait for ever.
    """
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    values, vectors = lax.platform_dependent(
        flat, cpu=partial(lax.map, jnp.linalg.eigh), default=jnp.linalg.eigh
    )
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def inverse_entries(a: Array) -> list[list[Entry]]:
    """`inverse` of a positive matrix, entry by entry. For up to three rows, it all fuses."""
    rows = [[Entry.of(entry) for entry in row] for row in a]
    for j in range(len(a)):
        pivot = Entry(1 / rows[j][j].re)
        top = [pivot if column == j else x * pivot for column, x in enumerate(rows[j])]
        for i, row in enumerate(rows):
            cleared = [-row[j] * x for x in top]
            rows[i] = [y if column == j else row[column] + y for column, y in enumerate(cleared)]
        rows[j] = top
    return rows


def solve_positive(matrix: Array, vector: Array) -> Array:
    """For one real, positive matrix. LAPACK would take longer to load than this to run."""

    def eliminate(j: Array, table: Array) -> Array:
        row = table[j] / table[j, j]
        is_j = jnp.arange(len(table))[:, None] == j
        return jnp.where(is_j, row[None], table - table[:, j][:, None] * row[None])

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
