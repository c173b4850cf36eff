"""A crystal's amplitudes to take up a phonon, for many ends of each carrier.

Its vertex is put as Σ exp(ikδ + iqR) g[δ, b, R, x, a], so that they share the sum over δ.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax import limits
from polaron_jax.checks import InputError
from polaron_jax.models.cells import cells_of, index_of
from polaron_jax.models.fourier import angles, phases, weighted
from polaron_jax.xla.fusion import stored

if TYPE_CHECKING:
    from polaron_jax.models.wannier_tables import WannierTables

_ROUNDING = 1e-6  # of the largest entry: less is left over from adding the two halves of a term


class Directed(NamedTuple):
    offsets: np.ndarray  # δ
    cells: np.ndarray  # R
    table: np.ndarray  # (δ and b, R and x and a)

    def absorptions(
        self, inner: "WannierTables", k: Array, before: Array, q: Array, after: Array
    ) -> tuple[Array, Array]:
        """To take a phonon -q is to emit q, since the displacements are real."""
        carriers, ends, _ = q.shape
        arriving = stored(lambda: phases(angles(k, self.offsets), jnp)[..., None] * before[:, None])
        own = stored(lambda: weighted(arriving.reshape(carriers, -1), self.table, jnp))
        waves = stored(lambda: phases(angles(q, self.cells), jnp))
        short = stored(
            lambda: jnp.matmul(
                waves, own.reshape(carriers, len(self.cells), -1), precision="highest"
            )
        )
        flat, shape = q.reshape(carriers * ends, -1), (carriers, ends, inner.branches, -1)
        long = stored(lambda: inner.far.potential(flat, jnp)).reshape(shape) * before[:, None, None]
        if inner.positions is not None:
            gradient = stored(lambda: inner.far.gradient(flat, jnp)).reshape(*shape, 1)
            long += (gradient * _positions(inner, k, before)[:, None, None]).sum(3)
        force = stored(lambda: ((short.reshape(shape) + long) * after.conj()[:, :, None]).sum(-1))
        energies, patterns = stored(lambda: inner.modes(flat, jnp))
        return energies.reshape(shape[:3]), (patterns.reshape(shape) * force[..., None]).sum(2)


def _positions(inner: "WannierTables", k: Array, before: Array) -> Array:
    """(carriers, 3, orbitals). At q = 0, the two halves of a term are those of a vertex."""
    at = jnp.broadcast_to(k[:, None], (len(k), 3, inner.dim))
    terms = jnp.broadcast_to(inner.positions.sum(0), (len(k), *inner.positions.shape[1:]))
    return (inner.matrix(terms, at, at, jnp) * before[:, None, None]).sum(-1)


def _distinct(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    box = tuple(2 * np.abs(vectors).max(0) + 1)
    used, which = np.unique(index_of(vectors, box), return_inverse=True)
    return cells_of(box)[used], which


def directed(tables: "WannierTables") -> Directed:
    cell, term = np.nonzero(np.abs(tables.table).max(1) * (tables.factor != 0))
    values, z = tables.table[cell, :, term], tables.factor[term, None]
    offset, (row, column) = tables.offset[term].astype(int), tables.ends[term].T
    place = (tables.coupling_cells[cell] + tables.home[term]).astype(int)
    offsets, which_offset = _distinct(np.concatenate([offset, -offset]))
    cells, which_cell = _distinct(np.concatenate([place, place - offset]))
    shape = len(offsets), tables.orbitals, len(cells), tables.orbitals, tables.branches
    if np.prod(shape) > limits.VERTEX_ENTRIES:
        raise InputError(
            f"the vertex is past the limit of {limits.VERTEX_ENTRIES:,} entries for collisions"
        )
    table = np.zeros(shape, z.dtype)
    places = which_offset, np.r_[column, row], which_cell, np.r_[row, column]
    np.add.at(table, places, np.concatenate([values * z, values * z.conj()]))
    sizes = np.abs(table).max((0, 1, 3, 4))
    kept = sizes >= _ROUNDING * sizes.max()
    table = table[:, :, kept].mT.reshape(len(offsets) * tables.orbitals, -1)
    table = table if np.abs(table.imag).max() > 10 * _ROUNDING * sizes.max() else table.real.copy()
    dtype = tables.offset.dtype
    return Directed(offsets.astype(dtype), cells[kept].astype(dtype), table)
