"""The Hamiltonian in a basis of states that are left halves of diagrams.

A basis state of n phonons has an amplitude for each set S of n lines: the sum over all orders of
emitting them, with segments that weigh 1 / (z - E) at a complex z. Two such halves, joined, are
the n! diagrams in which all lines are open at once. All states of a sector share their samples,
so the sampled overlaps are those of real vectors, and the sampled Hamiltonian is Hermitian.

The amplitudes at z and at its conjugate are u ± iv. Those are held as u and v, which are real
where the model is. Arrays are (N, N, rows, nodes, lanes), with N = 1 for one orbital.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Shaped

from polaron_jax.evaluate.graph import Graph, Layer
from polaron_jax.evaluate.orbitals import take_rows
from polaron_jax.xla import matrices
from polaron_jax.xla.fusion import joined, stored

NODES = 14
_NEIGHBOUR = 2  # nodes away, for the states whose last segment has another z
Pair = tuple[Array, Array]


class Basis(NamedTuple):
    real: Shaped[Array, "sectors NODES"]  # the z of each segment
    imaginary: Array
    low: Array  # the range of energies that matter
    width: Array


def _resolvent(energy: Array, real: Array, imaginary: Array, gain: Array) -> Pair:
    """The Hermitian a and b of a + ib = gain / (z - energy)."""
    x = matrices.shifted(-energy[:, :, :, None], real[:, None], len(energy))
    y = imaginary[:, None]
    if len(energy) == 1:
        inverse = gain / (x * x + y * y)
        return x * inverse, -y * inverse
    whole = gain * matrices.inverse(matrices.shifted(x, 1j * y, len(energy)))
    a, b = (whole + matrices.adjoint(whole)) / 2, (whole - matrices.adjoint(whole)) / 2j
    return (a, b) if jnp.iscomplexobj(energy) else (a.real, b.real)


def _times(resolvent: Pair, amplitude: Pair) -> Pair:
    (a, b), (u, v), product = resolvent, amplitude, matrices.product
    return product(a, u) - product(b, v), product(a, v) + product(b, u)


def _emitted(vertex: Array, links: np.ndarray, before: Array, sources: np.ndarray) -> Array:
    """For each row of `links` and `sources`, the mean over the line that came last."""
    terms = (
        matrices.product(take_rows(vertex, link)[:, :, :, None], take_rows(before, source))
        for link, source in zip(links.T, sources.T, strict=True)
    )
    return reduce(jnp.add, terms) / links.shape[1]


def _states(basis: Basis, resolvent: Pair, arriving: Pair, energy: Array, at_rest: Array) -> Array:
    """A sector's basis: the halves themselves, and then variants that its last segment makes."""

    def scaled(matrix: Array) -> Array:
        return ((matrices.trace(matrix).real / len(matrix) - basis.low) / basis.width)[:, None]

    def some(pair: Pair, nodes: np.ndarray) -> Pair:
        return take_nodes(pair[0], nodes % NODES), take_nodes(pair[1], nodes % NODES)

    def take_nodes(table: Array, nodes: np.ndarray) -> Array:
        return take_rows(table[:, :, 0], nodes)[:, :, None]

    def variants() -> list[Array]:
        even = np.arange(0, NODES, 2)
        halves, recoil = stored(lambda: _times(resolvent, arriving)), scaled(at_rest)
        states = [
            *halves,
            *(x / (1 + jnp.maximum(scaled(energy), 0)) for x in some(arriving, even)),
            *(x * (recoil / (3 + jnp.abs(recoil))) for x in some(halves, even + 1)),
        ]
        if len(energy) == 1:  # with several orbitals, the basis is large enough as it is
            states += _times(some(resolvent, even), some(arriving, even + _NEIGHBOUR))
            states += _times(some(resolvent, even + 1), some(arriving, even + 1 - _NEIGHBOUR))
        return states

    return joined(variants, 3)


def _inner(left: Array, right: Array) -> Array:
    """From two arrays (N, N, states, lanes): the matrix of (state, first orbital) pairs."""
    left, right = (x.transpose(2, 1, 0, 3).reshape(x.shape[2] * len(x), -1) for x in (left, right))
    return jnp.matmul(left.conj(), right.T, precision=lax.Precision.HIGHEST)


def _measured_rows(graph: Graph) -> list[np.ndarray]:
    """Of each layer: its first set of lines, and those that lead to the next layer's first."""
    return [layer.source[0] for layer in graph.layers[1:]] + [np.zeros(1, int)]


def _arrivals(graph: Graph, basis: Basis, energy: Array, vertex: Array, gain: Array) -> Pair:
    """The halves without their last segment, for each layer's `_measured_rows` in turn."""

    def arrive(layer: Layer, amplitude: Pair) -> Pair:
        u, v = (_emitted(vertex, layer.link, x, layer.source) for x in amplitude)
        return u, v

    def propagate(n: int, arriving: Pair) -> Pair:
        own = take_rows(energy, graph.layers[n].subset)
        if len(energy) > 1:
            return _times(_resolvent(own, basis.real[n], basis.imaginary[n], gain), arriving)
        (u, v), y = arriving, basis.imaginary[n][:, None]
        x = basis.real[n][:, None] - own[:, :, :, None]
        size = (x * x + y * y) / gain  # cheap enough for both kernels to compute it
        return (x * u + y * v) / size, (x * v - y * u) / size

    shape = *vertex.shape[:2], 1, NODES, vertex.shape[-1]
    one = jnp.broadcast_to(matrices.identity(vertex)[..., None], shape)
    amplitude, found = (one, 0 * one), []
    for n, (layer, rows) in enumerate(zip(graph.layers, _measured_rows(graph), strict=True)):
        arriving = stored(partial(arrive, layer, amplitude))
        found.append(stored(partial(jax.tree.map, partial(take_rows, rows=rows), arriving)))
        amplitude = stored(partial(propagate, n, arriving))
    u, v = (jnp.concatenate(parts, 2) for parts in zip(*found, strict=True))
    return u, v


def _packed(first: Array, own: Array, reached: Array) -> Array:
    overlap, level = _inner(first, first), _inner(first, matrices.product(own, first))
    packed = jnp.pad(jnp.triu(overlap), ((0, 0), (1, 0))) + jnp.pad(
        jnp.tril(level), ((0, 0), (0, 1))
    )
    return jnp.stack([packed, jnp.pad(_inner(first, reached), ((0, 0), (0, 1)))])


def matrix_elements(
    graph: Graph, basis: Basis, energy: Array, at_rest: Array, vertex: Array
) -> Array:
    """Sums over the lanes, of shape (sectors, 2, states, states).

    The first matrix has the overlaps above its diagonal and the energies below it, and so one
    more column. The second has the vertex from the sector before. `at_rest` is the
    electron's own part of `energy`, at p = 0.
    """
    gain = basis.width / 4  # keeps the amplitudes near one
    arrivals = stored(lambda: _arrivals(graph, basis, energy, vertex, gain))
    rows = _measured_rows(graph)
    counts = np.array(list(map(len, rows)), np.int32)
    subsets = np.concatenate([layer.subset[x] for layer, x in zip(graph.layers, rows, strict=True)])
    links = np.concatenate([*(layer.link[0] for layer in graph.layers[1:]), [0]])
    subsets, links = (jnp.asarray(x, jnp.int32) for x in (subsets, links))  # type: ignore[assignment]

    def row(table: Array, index: Array) -> Array:
        return lax.dynamic_slice_in_dim(table, index, 1, 2, allow_negative_indices=False)

    @jax.jit  # so that it is traced only once
    def states_of(index: Array, real: Array, imaginary: Array) -> Array:
        own, recoil = stored(lambda: (row(energy, subsets[index]), row(at_rest, subsets[index])))
        resolvent = stored(lambda: _resolvent(own, real, imaginary, gain))
        arriving = stored(lambda: (row(arrivals[0], index), row(arrivals[1], index)))
        return _states(basis, resolvent, arriving, own, recoil)[:, :, 0]

    like = states_of.eval_shape(counts[0], basis.real[0], basis.imaginary[0])
    blank = jnp.zeros(like.shape, like.dtype)

    # Loops over the sectors and their sets, since code for each would take long to compile.
    def sector(reached: Array, given: Any) -> tuple[Array, Array]:
        end, count, *z = given

        def emit(back: Array, carry: Pair) -> Pair:
            index = end - 1 - back  # backwards, so that the sector's first set comes last
            states, mean = (
                states_of(index, *z),
                row(vertex, links[index]) / count.astype(gain.dtype),
            )
            return states, stored(lambda: carry[1] + matrices.product(mean, states))

        first, onward = lax.fori_loop(0 * count, count, emit, (blank, blank))
        return onward, _packed(first, row(energy, subsets[end - count]), reached)

    from_bare = blank.at[:, :, 0].set(vertex[:, :, graph.layers[0].link[0, 0]])
    return lax.scan(
        sector, from_bare, (counts.cumsum(dtype=np.int32), counts, basis.real, basis.imaginary)
    )[1]


def unpacked(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The overlaps, the energies and the vertices (sectors, states, states)."""
    upper, lower = elements[:, 0, :, 1:], elements[:, 0, :, :-1]
    overlap = np.triu(upper) + np.triu(upper, 1).conj().mT
    return overlap, np.tril(lower) + np.tril(lower, -1).conj().mT, elements[:, 1, :, :-1]
