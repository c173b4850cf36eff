"""Drawing one diagram: a walk through the graph, with learned odds at each vertex."""

from functools import lru_cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Shaped

from polaron_jax.evaluate.graph import Graph
from polaron_jax.evaluate.rows import take
from polaron_jax.xla.histogram import gathered


class _Exits(NamedTuple):
    """The edges out of every node, numbered through all layers, padded to one width."""

    target: Shaped[np.ndarray, "nodes width"]
    log_paths: Shaped[np.ndarray, "nodes width"]  # diagrams that go on through this edge
    kind: Shaped[np.ndarray, "nodes width"]  # edges of one vertex, height and line share their odds
    subset: Shaped[np.ndarray, "nodes"]


@lru_cache(maxsize=16)
def _exits(graph: Graph) -> _Exits:
    subset = np.concatenate([[0], *(layer.subset for layer in graph.layers)])
    starts = np.cumsum([0, 1, *(len(layer.subset) for layer in graph.layers)])
    paths = np.zeros(len(subset))
    paths[-1] = 1
    edges: list[list[tuple[int, int]]] = [[] for _ in subset]
    for vertex, layer in reversed(list(enumerate(graph.layers))):
        for row, slot in np.argwhere(layer.link):
            source, target = starts[vertex] + layer.source[row, slot], starts[vertex + 1] + row
            paths[source] += paths[target]
            line = graph.links[layer.link[row, slot], 1]
            kind = (vertex * (graph.lines + 1) + subset[source].bit_count()) * graph.lines + line
            edges[source].append((target, kind))
    counts = np.array([len(exits) for exits in edges])
    # Padding repeats the last exit, where rounding may send a walk.
    table = np.array([(e + (e[-1:] or [(0, 0)]) * counts.max())[: counts.max()] for e in edges])
    padding = np.arange(counts.max()) >= counts[:, None]
    log_paths = np.where(padding, -1e4, np.log(paths[table[..., 0]]))
    return _Exits(table[..., 0], log_paths, table[..., 1], subset)


def even_odds(graph: Graph, dtype: jnp.dtype) -> Array:
    """The odds that make all diagrams equally likely."""
    return jnp.zeros(graph.order * (graph.lines + 1) * graph.lines, dtype)


def log_probabilities(graph: Graph, odds: Array) -> Array:
    """Shape (nodes, width). The odds are bounded, so that no diagram is starved."""
    exits = _exits(graph)
    learned = 2 * jnp.tanh(gathered(odds, jnp.asarray(exits.kind, jnp.int32)))
    return jax.nn.log_softmax(exits.log_paths.astype(odds.dtype) + learned)


def walk(graph: Graph, probabilities: Array, u: Array, fused: bool) -> tuple[Array, Array, Array]:
    """Walk with uniform numbers (order, batch); `fused` unrolls the walk, for an accelerator.

    Returns the open lines (order + 1, batch), the edges taken, and the walk's probability.
    """
    exits = _exits(graph)
    width = exits.target.shape[1]
    flat = probabilities.ravel()

    def advance(state: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], Array]:
        node, probability = state
        edge, below = node * width, jnp.zeros_like(u)
        passed = []
        for slot in range(width - 1):
            below = below + take(flat, edge + slot)
            passed.append((u >= below) & (take(flat, edge + slot + 1) > 0))
        edge = reduce(jnp.add, (step.astype(edge.dtype) for step in passed), edge)
        return (take(targets, edge), probability * take(flat, edge)), edge

    targets = jnp.asarray(exits.target.ravel(), jnp.int32)
    start = jnp.zeros(u.shape[1], jnp.int32), jnp.ones_like(u[0])
    (_, probability), edges = lax.scan(advance, start, u, unroll=fused)
    subsets = take(jnp.asarray(exits.subset[exits.target].ravel(), jnp.int32), edges)
    return jnp.concatenate([subsets[-1:], subsets]), edges, probability
