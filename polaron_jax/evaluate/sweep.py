"""One sweep over the graph, which sums every diagram, in time or in frequency.

XLA does not vectorise complex arrays on the CPU, so complex amplitudes are held as rows [re; im].
"""

from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate.graph import Graph, Layer
from polaron_jax.evaluate.rows import take
from polaron_jax.xla.fusion import stored

Weigh = Callable[[int, Layer, Callable[[], Array]], Array]


def sweep_times(graph: Graph, energy: Array, vertex: Array, steps: Array, gain: Array) -> Array:
    """The sum with weights `gain * exp(-step * energy)`, for steps of shape (order - 1, *batch)."""
    parts = 2 if jnp.iscomplexobj(vertex) else 1

    def weigh(index: int, layer: Layer, arriving: Callable[[], Array]) -> Array:
        energies = take(energy, np.tile(layer.subset, parts))
        return gain * jnp.exp(-steps[index][None] * energies) * arriving()

    return _sweep(graph, vertex, parts, weigh)[-1]


def sweep_resolvent(
    graph: Graph, energy: Array, vertex: Array, real: Array, imaginary: Array | None, gain: Array
) -> list[Array]:
    """The sum with weights `gain / (z + energy)`, at each of the graph's closings."""
    # The row of the empty subset is never propagated, and must not divide by zero.
    empty = (np.arange(len(energy)) == 0).reshape((-1,) + (1,) * (energy.ndim - 1))
    x = jnp.where(empty, 1, (energy + jnp.expand_dims(real, 0 if real.ndim else ())) / gain)
    if imaginary is None:
        parts = 2 if jnp.iscomplexobj(vertex) else 1
        table = stored(lambda: 1 / x)

        def weigh(index: int, layer: Layer, arriving: Callable[[], Array]) -> Array:
            return take(table, np.tile(layer.subset, parts)) * arriving()

        return _sweep(graph, vertex, parts, weigh)

    y = jnp.expand_dims(imaginary / gain, 0 if imaginary.ndim else ())
    x = stored(lambda: x)

    def rotate(index: int, layer: Layer, arriving: Callable[[], Array]) -> Array:
        """Dividing anew in every layer is faster than reading tables of the quotient."""
        nodes, amplitude = len(layer.subset), stored(arriving)
        other_part = take(amplitude, np.roll(np.arange(2 * nodes), nodes))
        signs = np.repeat([1, -1], nodes).reshape(-1, *empty.shape[1:]).astype(x.dtype)
        subsets = np.tile(layer.subset, 2)
        along, across = take(x, subsets), (signs * (subsets > 0).reshape(signs.shape)) * y
        return (along * amplitude + across * other_part) / (along * along + across * across)

    return _sweep(graph, vertex, 2, rotate)


def _sweep(graph: Graph, vertex: Array, parts: int, weigh: Weigh) -> list[Array]:
    # Taken apart before anything is stored, so that XLA never builds the complex array.
    real, imaginary = vertex.real, vertex.imag if jnp.iscomplexobj(vertex) else None

    def arrive(layer: Layer, amplitude: Array) -> Array:
        if imaginary is not None:
            return _complex_products(real, imaginary, layer, amplitude)
        nodes = len(amplitude) // parts
        source = np.concatenate([layer.source + part * nodes for part in range(parts)])
        return products(vertex, np.tile(layer.link, (parts, 1)), amplitude, source)

    one = jnp.ones_like(real[:1])
    amplitudes = [one if parts == 1 else jnp.concatenate([one, 0 * one])]
    for index, layer in enumerate(graph.layers):
        arriving = partial(arrive, layer, amplitudes[-1])
        last = index == graph.order - 1
        amplitudes.append(stored(arriving if last else partial(weigh, index, layer, arriving)))

    sums = []
    for index, row in graph.closings:
        end = amplitudes[index + 1]
        sums.append(end[row] if parts == 1 else lax.complex(end[row], end[row + len(end) // 2]))
    return sums


def products(table: Array, rows: np.ndarray, amplitude: Array, source: np.ndarray) -> Array:
    """Row i is the sum over j of `table[rows[i, j]] * amplitude[source[i, j]]`."""
    terms = (take(table, r) * take(amplitude, s) for r, s in zip(rows.T, source.T, strict=True))
    return reduce(jnp.add, terms)


def _complex_products(x: Array, y: Array, layer: Layer, amplitude: Array) -> Array:
    """(x + iy)(a + ib) = (xa - yb) + i(xb + ya), with -y where a line is absorbed."""
    nodes, rows = len(amplitude) // 2, np.tile(layer.link, (2, 1))
    same, other = (np.vstack([layer.source + n, layer.source + nodes - n]) for n in (0, nodes))
    signs = np.where(np.vstack([~layer.emits, layer.emits]), 1, -1).astype(amplitude.dtype)
    total = products(x, rows, amplitude, same)
    for row, source, sign in zip(rows.T, other.T, signs.T, strict=True):
        sign = sign.reshape(-1, *[1] * (amplitude.ndim - 1))
        total += sign * take(y, row) * take(amplitude, source)
    return total
