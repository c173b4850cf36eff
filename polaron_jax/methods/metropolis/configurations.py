"""The map from uniform numbers to a configuration of a chain, and that configuration's weight.

The numbers are, in order: one that chooses the broad density, the momenta, the durations and,
for `separate`, one for each vertex of the diagram.

The broad density has uniform momenta, and durations that follow the segments' energies. At long
times most segments are very short, and uniform durations would never find them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Shaped

from polaron_jax.evaluate.graph import Graph
from polaron_jax.evaluate.rows import fold, minima
from polaron_jax.evaluate.single import single_diagram
from polaron_jax.evaluate.sweep import sweep_times
from polaron_jax.evaluate.tables import lines_at, tabulate
from polaron_jax.methods.metropolis import durations, topology
from polaron_jax.sampling import flow
from polaron_jax.sampling.base import Task, vertex_unit
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.histogram import gathered


class Proposal(NamedTuple):
    momenta: flow.Flow
    rate_bias: Shaped[Array, "segments"]
    rate_readout: Shaped[Array, "segments hidden"]  # the durations depend on the momenta
    hint_weight: Array  # and on the segments' energies
    odds: Array | None  # `separate` only


class Configuration(NamedTuple):
    point: Array
    fractions: Array
    hint: Array
    edges: Array | None


def uniform_proposal(graph: Graph, coordinates: int, separate: bool, dtype: np.dtype) -> Proposal:
    segments = graph.order - 1
    return Proposal(
        flow.uniform_flow(coordinates, dtype),
        jnp.zeros(segments, dtype),
        jnp.zeros((segments, flow.HIDDEN), dtype),
        jnp.ones((), dtype),
        topology.even_odds(graph, dtype) if separate else None,
    )


def _log_rates(proposal: Proposal, hidden: Array, hint: Array) -> Array:
    learned = proposal.rate_bias[:, None] + flow.matmul(proposal.rate_readout / 2, hidden)
    return jnp.clip(learned + proposal.hint_weight * hint, -15, 15)


def weigh(
    graph: Graph,
    task: Task,
    proposal: Proposal,
    odds: Array | None,
    gain: Array,
    u: Array,
    fused: bool,
) -> tuple[Array, Configuration, Array]:
    """The integrand over the proposal's density, at the configurations that `u` stands for.

    Also says which of them are broad, and yet reach the energies that matter at this τ.
    """
    coordinates, segments, tau = len(proposal.momenta.bias), graph.order - 1, task.grid[0]
    broad = u[0] < flow.BROAD_SHARE
    point, densities, hidden = flow.draw(proposal.momenta, u[1 : 1 + coordinates], broad, fused)
    lines = lines_at(task.model, point, vertex_unit(task))
    edges = None
    if odds is None:
        energy, vertex = tabulate(graph, task.model, task.p, lines, task.threshold)
        lowest = minima(energy, [layer.subset for layer in graph.layers[:-1]])
    else:
        subsets, edges, probability = topology.walk(graph, odds, u[-graph.order :], fused)
        energy, vertex = single_diagram(task.model, task.p, lines, subsets, task.threshold)
        lowest = energy

    bottom = stored(lambda: fold(jnp.minimum, lowest))
    hint = stored(lambda: durations.rate_hint(lowest - bottom[None], tau))
    log_rates = stored(lambda: _log_rates(proposal, hidden, hint))
    used = jnp.where(broad[None], hint, log_rates)
    fractions = stored(lambda: durations.draw(used, u[1 + coordinates :][:segments]))
    if odds is None:
        value = sweep_times(graph, energy, vertex, tau * fractions, gain)
    else:
        action = tau * fold(jnp.add, fractions * energy)
        value = vertex * jnp.exp(segments * jnp.log(gain) - action) / probability
    density = fold(jnp.multiply, densities) * jnp.exp(durations.log_density(log_rates, fractions))
    broad_density = jnp.exp(durations.log_density(hint, fractions))
    weight = stored(lambda: value / flow.with_broad_share(density, broad_density))
    return weight, Configuration(point, fractions, hint, edges), broad & (tau * bottom < 2)


def log_density(graph: Graph, proposal: Proposal, configuration: Configuration) -> Array:
    """The log density of the learned part of the proposal, for training."""
    total, hidden = flow.log_density(proposal.momenta, configuration.point)
    log_rates = _log_rates(proposal, hidden, configuration.hint)
    total = total + durations.log_density(log_rates, configuration.fractions)
    if proposal.odds is None or configuration.edges is None:
        return total
    odds = topology.log_probabilities(graph, proposal.odds)
    return total + gathered(odds.ravel(), configuration.edges).sum(0)
