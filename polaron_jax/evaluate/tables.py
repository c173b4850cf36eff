"""The energies and vertices that a batch of momenta gives to the graph."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.evaluate.graph import Graph
from polaron_jax.evaluate.rows import take
from polaron_jax.models.base import Batched, Model, from_cube
from polaron_jax.models.spaces import Components
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.matrices import shifted


class Lines(NamedTuple):
    """Phonon lines; every array has shape (lines, *batch)."""

    momentum: Components  # in the model's batched encoding
    energy: Array
    branch: Any  # or what the model has made of it, which may have further axes
    factor: Array  # multiplies both of the line's vertices


def make_lines(model: Model, momentum: Components, branch: Array | None, factor: Array) -> Lines:
    batched = model.batched()
    energy, opened = batched.phonon(momentum, branch), batched.open_line(momentum, branch)
    return Lines(batched.encode(momentum), energy, opened, factor)


def lines_at(model: Model, point: Array, unit: Array) -> Lines:
    """Lines whose vertices, in units of `unit`, carry the measure."""
    momentum, branch, factor = from_cube(model, point)
    return stored(lambda: make_lines(model, momentum, branch, factor / unit))


def tabulate(
    graph: Graph, model: Model, p: Array, lines: Lines, zero: Array | float = 0.0
) -> tuple[Array, Array]:
    """The energy above `zero` of each subset of lines, and the vertex of each link."""
    batched = model.batched()
    external = (batched.encode(tuple(p)), jnp.zeros((), p.dtype))

    def subsets() -> tuple[Components, Array]:
        k, phonons = _subset_sums(batched, (lines.momentum, lines.energy), external)
        return k, shifted(
            shifted(batched.electron(k), -zero, model.orbitals), phonons, model.orbitals
        )

    k, energy = stored(subsets)
    subset, line = graph.links.T

    def vertices() -> list[Array]:
        """The real part, and any imaginary one: XLA vectorises nothing that is complex."""
        before, after = _rows(k, subset), _rows(k, subset | 1 << line)
        ends = _rows(lines, line)
        vertex = batched.vertex(before, ends.momentum, after, ends.branch)
        padding = (np.arange(len(line)) == 0).reshape((-1,) + (1,) * (ends.factor.ndim - 1))
        parts = [vertex.real, vertex.imag] if jnp.iscomplexobj(vertex) else [vertex]
        return [jnp.where(padding, 0, part * ends.factor) for part in parts]

    parts = stored(vertices)
    return energy, jax.lax.complex(*parts) if len(parts) == 2 else parts[0]


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda table: take(table, rows), tree)


def _subset_sums(batched: Batched, lines: Any, start: Any) -> Any:
    """`start` plus the (momentum, energy) of every subset, in rows numbered by bit mask."""

    def add(a: Any, b: Any) -> Any:
        return batched.add(a[0], b[0]), a[1] + b[1]

    count, *batch = lines[1].shape
    nothing = jnp.zeros((), lines[1].dtype)
    zero = (batched.encode((nothing,) * batched.model.dim), nothing)
    if count > 4:
        half = count // 2
        low = stored(lambda: _subset_sums(batched, jax.tree.map(lambda x: x[:half], lines), start))
        high = stored(lambda: _subset_sums(batched, jax.tree.map(lambda x: x[half:], lines), zero))
        masks = np.arange(1 << count)
        return add(_rows(low, masks % (1 << half)), _rows(high, masks >> half))

    total = start
    masks = np.arange(1 << count).reshape((-1,) + (1,) * len(batch))
    for line in range(count):
        inside = masks >> line & 1 == 1
        term = jax.tree.map(lambda x, z: jnp.where(inside, x[line][None], z), lines, zero)  # noqa: B023
        total = add(total, term)
    return total
