"""One diagram for each member of a batch, as conventional Monte Carlo evaluates them."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.evaluate.rows import fold
from polaron_jax.evaluate.tables import Lines
from polaron_jax.models.base import Model
from polaron_jax.xla.fusion import stored


def single_diagram(
    model: Model, p: Array, lines: Lines, subsets: Array, zero: Array
) -> tuple[Array, Array]:
    """The segments' energies above `zero`, and the product of the vertices.

    `subsets` (order + 1, batch) are the bit masks of the lines open before, between and after
    the vertices.
    """
    batched = model.batched()
    count = len(lines.energy)
    nothing = jnp.zeros((), p.dtype)
    no_momentum = batched.encode((nothing,) * model.dim)

    def segments() -> tuple[Any, Array]:
        k, phonons = batched.encode(tuple(p)), nothing
        for line in range(count):
            above = subsets >> line & 1 == 1
            q = zip(lines.momentum, no_momentum, strict=True)
            k = batched.add(k, tuple(jnp.where(above, x[line][None], z) for x, z in q))
            phonons = phonons + jnp.where(above, lines.energy[line][None], 0)
        return k, (batched.electron(k) - zero + phonons)[1:-1]

    k, energy = stored(segments)
    touched, emits = subsets[1:] ^ subsets[:-1], subsets[1:] > subsets[:-1]

    def at_vertices(table: Array) -> Array:
        which = touched.reshape(touched.shape + (1,) * (table.ndim - touched.ndim))
        rows = (jnp.where(which == np.int32(1 << i), table[i][None], 0) for i in range(count))
        return reduce(jnp.add, rows)

    def vertices() -> Array:
        ends = jax.tree.map(at_vertices, lines)
        without = tuple(jnp.where(emits, x[:-1], x[1:]) for x in k)
        within = tuple(jnp.where(emits, x[1:], x[:-1]) for x in k)
        vertex = batched.vertex(without, ends.momentum, within, ends.branch) * ends.factor
        return jnp.where(emits, vertex, vertex.conj())

    return energy, fold(jnp.multiply, stored(vertices))
