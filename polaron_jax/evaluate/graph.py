"""Diagrams merged into a layered graph, whose paths they are.

A segment's weight depends only on which lines are open above it. So diagrams that have the
same lines open after a vertex, and the same ways to go on, share a node there.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Shaped

from polaron_jax.diagrams.tensor import check_pairings, is_mirror_symmetric

Successors = Callable[[int, Any], Iterable[tuple[int, Hashable]]]


@dataclass(frozen=True)
class Layer:
    """The nodes after one vertex, and the edges into them, padded to one width with link 0."""

    subset: Shaped[np.ndarray, "nodes"]  # the open lines, as a bit mask
    source: Shaped[np.ndarray, "nodes width"]  # rows of the layer before
    link: Shaped[np.ndarray, "nodes width"]  # rows of `Graph.links`
    emits: Shaped[np.ndarray, "nodes width"]


@dataclass(
    frozen=True, eq=False, repr=False
)  # compared by identity, which the caches below make enough
class Graph:
    layers: tuple[Layer, ...]
    links: Shaped[np.ndarray, "links 2"]  # a subset, and a line outside it. Row 0 is padding.
    mirror_symmetric: bool  # if so, the integral is real even with complex vertices

    def __repr__(self) -> str:
        """It names a compiled program on disk, so it must tell any two graphs apart."""
        tables = [self.links, *(x for layer in self.layers for x in vars(layer).values())]
        digest = hashlib.sha256(b"".join(x.tobytes() + repr(x.shape).encode() for x in tables))
        return f"Graph(order {self.order}, {self.mirror_symmetric}, {digest.hexdigest()})"

    @property
    def order(self) -> int:
        return len(self.layers)

    @property
    def table_rows(self) -> int:
        """Roughly the numbers that a sample's tables of energies and vertices hold."""
        return len(self.links) + 6 * 2**self.lines

    @property
    def lines(self) -> int:
        return self.order // 2

    @property
    def closings(self) -> list[tuple[int, int]]:
        """The (layer, row) of each node with no open line: the end of one order's sum."""
        return [
            (vertex, int(row))
            for vertex, layer in enumerate(self.layers)
            for row in np.flatnonzero(layer.subset == 0)
        ]


@lru_cache(maxsize=64)
def whole_order(order: int, lower_orders: bool = False) -> Graph:
    """All irreducible diagrams, without listing them. A node is named by its open lines."""
    lines = order // 2

    def successors(vertex: int, subset: int) -> Iterable[tuple[int, int]]:
        emitted = (vertex + subset.bit_count()) // 2
        if vertex and not subset:  # going on from here would make a reducible diagram
            return
        if emitted < lines:
            yield emitted, subset | 1 << emitted
        if subset.bit_count() > 1 or emitted == lines or lower_orders:
            yield from ((line, subset ^ 1 << line) for line in range(lines) if subset >> line & 1)

    return _build(order, successors, mirror_symmetric=True)


@lru_cache(maxsize=16)
def emissions(lines: int) -> Graph:
    """Left halves of diagrams: `lines` emissions in every order. Each layer's first node has the
    first lines open."""

    def successors(vertex: int, subset: int) -> Iterable[tuple[int, int]]:
        return ((line, subset | 1 << line) for line in range(lines) if not subset >> line & 1)

    return _build(lines, successors, mirror_symmetric=True)


def from_pairings(pairings: Any, order: int | None = None) -> Graph:
    """The graph whose paths are the given diagrams and no others."""
    tensor = check_pairings(pairings, order)
    return _merge(tensor.tobytes(), tensor.shape[1])


@lru_cache(maxsize=16)
def _merge(data: bytes, lines: int) -> Graph:
    tensor = np.frombuffer(data, np.int32).reshape(-1, lines, 2)
    order = 2 * lines
    words = np.argsort(tensor.reshape(-1, order), axis=1) // 2  # the line at each vertex
    prefixes = [np.zeros(len(words), np.int64)]
    for column in words.T:
        prefixes.append(np.unique(prefixes[-1] * lines + column, return_inverse=True)[1])

    # From the last vertex back, prefixes with the same continuations become one node.
    node = np.zeros(len(words), np.int64)
    continuations: list[np.ndarray] = []
    for vertex in reversed(range(order)):
        table = np.full((prefixes[vertex].max() + 1, lines), -1)
        table[prefixes[vertex], words[:, vertex]] = node
        distinct, which = np.unique(table, axis=0, return_inverse=True)
        node = which.ravel()[prefixes[vertex]]
        continuations.insert(0, distinct)

    def successors(vertex: int, node: int) -> Iterable[tuple[int, int]]:
        return ((line, int(to)) for line, to in enumerate(continuations[vertex][node]) if to >= 0)

    return _build(order, successors, is_mirror_symmetric(tensor))


def _build(order: int, successors: Successors, mirror_symmetric: bool) -> Graph:
    links = {(0, -1): 0}
    previous: list[tuple[Hashable, int]] = [(0, 0)]
    layers = []
    for vertex in range(order):
        incoming: dict[tuple[Hashable, int], list[tuple[int, int, int]]] = {}
        for row, (node, subset) in enumerate(previous):
            for line, target in successors(vertex, node):
                link = links.setdefault((subset & ~(1 << line), line), len(links))
                emits = 1 - (subset >> line & 1)
                incoming.setdefault((target, subset ^ 1 << line), []).append((row, link, emits))
        width = max(map(len, incoming.values()))
        # Padding repeats a real source, so that it brings in no other node's overflow.
        edges = np.array([e + [(e[0][0], 0, 0)] * (width - len(e)) for e in incoming.values()])
        previous = list(incoming)
        subsets = np.array([subset for _, subset in previous])
        layers.append(Layer(subsets, edges[..., 0], edges[..., 1], edges[..., 2] == 1))
    return Graph(tuple(layers), np.maximum(np.array(list(links)), 0), mirror_symmetric)
