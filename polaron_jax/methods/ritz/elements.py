"""The Hamiltonian in a basis of states that are left halves of diagrams.

A basis state of n phonons has an amplitude for each set S of n lines: the sum over all orders of
emitting them, with segments that weigh 1 / (z - E) at a complex z. Two such halves, joined, are
the n! diagrams in which all lines are open at once. All states of a sector share their samples,
so the sampled overlaps are those of real vectors, and the sampled Hamiltonian is Hermitian.

The amplitudes at z and at its conjugate are u ± iv. Those are held as u and v, which are real
where the model is. Arrays are (N, N, rows, nodes, lanes), with N = 1 for one orbital.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate.graph import Graph, Layer
from polaron_jax.evaluate.orbitals import take_rows
from polaron_jax.xla import matrices
from polaron_jax.xla.fusion import stored

NODES = 14
_NEIGHBOUR = 2  # nodes away, for the states whose last segment has another z
Pair = tuple[Array, Array]


class Basis(NamedTuple):
    real: Array  # (sectors, NODES): the z of each segment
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
        return pair[0][:, :, :, nodes % NODES], pair[1][:, :, :, nodes % NODES]

    even = np.arange(0, NODES, 2)
    halves, recoil = _times(resolvent, arriving), scaled(at_rest)
    states = [
        *halves,
        *(x / (1 + jnp.maximum(scaled(energy), 0)) for x in some(arriving, even)),
        *(x * recoil / (3 + jnp.abs(recoil)) for x in some(halves, even + 1)),
    ]
    if len(energy) == 1:  # with several orbitals, the basis is large enough as it is
        states += _times(some(resolvent, even), some(arriving, even + _NEIGHBOUR))
        states += _times(some(resolvent, even + 1), some(arriving, even + 1 - _NEIGHBOUR))
    return jnp.concatenate(states, 3)


def _inner(left: Array, right: Array) -> Array:
    """From two arrays (N, N, states, lanes): the matrix of (state, first orbital) pairs."""
    left, right = (x.transpose(2, 1, 0, 3).reshape(x.shape[2] * len(x), -1) for x in (left, right))
    return jnp.matmul(left.conj(), right.T, precision=lax.Precision.HIGHEST)


def matrix_elements(
    graph: Graph, basis: Basis, energy: Array, at_rest: Array, vertex: Array
) -> Array:
    """Sums over the lanes, of shape (sectors, 2, states, states).

    The first matrix has the overlaps above its diagonal and the energies below it, and so one
    more column. The second has the vertex from the sector before. `at_rest` is the
    electron's own part of `energy`, at p = 0.
    """
    gain = basis.width / 4  # keeps the amplitudes near one
    one = jnp.broadcast_to(
        matrices.identity(vertex)[..., None], (*vertex.shape[:2], 1, NODES, vertex.shape[-1])
    )
    amplitude, before = (one, 0 * one), one[:, :, :, :1]

    def arrive(layer: Layer, amplitude: Pair) -> Pair:
        u, v = (_emitted(vertex, layer.link, x, layer.source) for x in amplitude)
        return u, v

    def sector(n: int, rows: np.ndarray, arriving: Pair, states: bool) -> Array | Pair:
        subsets = graph.layers[n].subset[rows]
        own = take_rows(energy, subsets)
        resolvent = _resolvent(own, basis.real[n], basis.imaginary[n], gain)
        if not states:
            return _times(resolvent, arriving)
        chosen = take_rows(arriving[0], rows), take_rows(arriving[1], rows)
        return _states(
            basis,
            stored(lambda: resolvent),
            stored(lambda: chosen),
            own,
            take_rows(at_rest, subsets),
        )

    found = []
    for n, layer in enumerate(graph.layers):
        arriving = stored(partial(arrive, layer, amplitude))
        # Only the first set of each sector is measured, and those that lead to the next one's.
        rows = graph.layers[n + 1].source[0] if n + 1 < graph.order else np.zeros(1, int)
        states: Array = stored(partial(sector, n, rows, arriving, True))  # type: ignore[assignment]
        amplitude = stored(partial(sector, n, np.arange(len(layer.subset)), arriving, False))  # type: ignore[assignment]

        first, own = states[:, :, 0], energy[:, :, layer.subset[0], None]
        reached = _emitted(vertex, layer.link[:1], before, np.arange(n + 1)[None])[:, :, 0]
        overlap, level = _inner(first, first), _inner(first, matrices.product(own, first))
        coupling, size = _inner(first, reached), len(overlap)
        packed = jnp.pad(jnp.triu(overlap), ((0, 0), (1, 0))) + jnp.pad(
            jnp.tril(level), ((0, 0), (0, 1))
        )
        found.append(
            jnp.stack([packed, jnp.pad(coupling, ((0, 0), (0, size + 1 - coupling.shape[1])))])
        )
        before = states
    return jnp.stack(found)


def unpacked(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The overlaps, the energies and the vertices (sectors, states, states)."""
    upper, lower = elements[:, 0, :, 1:], elements[:, 0, :, :-1]
    overlap = np.triu(upper) + np.triu(upper, 1).conj().mT
    return overlap, np.tril(lower) + np.tril(lower, -1).conj().mT, elements[:, 1, :, :-1]
