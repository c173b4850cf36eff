"""The sweep over the graph for several orbitals, where its tables are (N, N, rows, *batch)."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.evaluate.graph import Graph, Layer
from polaron_jax.xla import matrices
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.precision import all_digits


def take_rows(table: Array, rows: np.ndarray) -> Array:
    return table.at[:, :, rows.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def sweep_times(graph: Graph, energy: Array, vertex: Array, steps: Array) -> Array:
    """The sum with weights exp(-step * energy), for one configuration."""
    is_complex = jnp.iscomplexobj(energy) or jnp.iscomplexobj(vertex)

    def propagators(index: int, layer: Layer) -> Array:
        exponents = -steps[index] * jnp.moveaxis(take_rows(energy, layer.subset), 2, 0)
        with all_digits():
            table = jnp.moveaxis(jax.vmap(jax.scipy.linalg.expm)(exponents), 0, 2)
        return _in_parts(table, is_complex)

    return _sweep(graph, vertex, propagators, is_complex)[-1]


def sweep_resolvent(
    graph: Graph, energy: Array, vertex: Array, z: Array, gain: Array
) -> list[Array]:
    """The sum with weights `gain / (z + energy)`, at each of the graph's closings."""
    is_complex = any(map(jnp.iscomplexobj, (energy, vertex, z)))
    # The row of the empty subset is never propagated, and must not divide by zero.
    empty = (np.arange(energy.shape[2]) == 0).reshape((-1,) + (1,) * (energy.ndim - 3))
    denominator = jnp.where(
        empty, matrices.identity(energy), matrices.shifted(energy, z, len(energy)) / gain
    )
    table = _inverse(stored(lambda: _in_parts(denominator, is_complex)))
    return _sweep(graph, vertex, lambda _, layer: take_rows(table, layer.subset), is_complex)


def _in_parts(table: Array, is_complex: bool) -> Array:
    """The imaginary part below the real one, since XLA vectorises no complex product."""
    return jnp.concatenate([table.real, table.imag]) if is_complex else table


def _product(a: Array, b: Array) -> Array:
    if len(a) == a.shape[1]:
        return matrices.product(a, b)
    (a, i), (b, j) = jnp.split(a, 2), jnp.split(b, 2)
    times = matrices.product
    return jnp.concatenate([times(a, b) - times(i, j), times(a, j) + times(i, b)])


@jax.custom_jvp
def _inverse(a: Array) -> Array:
    is_complex = len(a) > a.shape[1]
    whole = jax.lax.complex(*jnp.split(a, 2)) if is_complex else a
    return stored(lambda: _in_parts(matrices.inverse(whole), is_complex))


@_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    right = stored(lambda: _product(*tangents, inverse))
    return inverse, stored(lambda: -_product(inverse, right))


def _sweep(
    graph: Graph, vertex: Array, propagators: Callable[[int, Layer], Array], is_complex: bool
) -> list[Array]:
    both = stored(
        lambda: _in_parts(jnp.concatenate([matrices.adjoint(vertex), vertex], 2), is_complex)
    )

    def arrive(layer: Layer, amplitude: Array) -> Array:
        links = layer.link + vertex.shape[2] * layer.emits
        terms = (
            _product(take_rows(both, link), take_rows(amplitude, source))
            for link, source in zip(links.T, layer.source.T, strict=True)
        )
        return reduce(jnp.add, terms)

    def propagate(index: int, layer: Layer, arrived: Array) -> Array:
        return _product(propagators(index, layer), arrived)

    one = jnp.broadcast_to(matrices.identity(vertex), vertex[:, :, :1].shape)
    amplitude, arrivals = _in_parts(one, is_complex), []
    for index, layer in enumerate(graph.layers):
        arrivals.append(stored(partial(arrive, layer, amplitude)))
        if index < graph.order - 1:
            amplitude = stored(partial(propagate, index, layer, arrivals[-1]))
    sums = [arrivals[index][:, :, row] for index, row in graph.closings]
    return [jax.lax.complex(*jnp.split(x, 2)) for x in sums] if is_complex else sums
