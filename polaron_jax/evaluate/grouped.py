"""The sum of an order's diagrams at one configuration of times and momenta."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, check_finite, check_order
from polaron_jax.evaluate import orbitals
from polaron_jax.evaluate.graph import Graph, from_pairings, whole_order
from polaron_jax.evaluate.sweep import sweep_times
from polaron_jax.evaluate.tables import make_lines, tabulate
from polaron_jax.models.base import Model
from polaron_jax.models.user import as_written
from polaron_jax.probing.lowering import prepare


def grouped_sum(
    model: Model, p: ArrayLike, times: ArrayLike, momenta: ArrayLike, *, diagrams: Any = None
) -> Array:
    """The integrand of the self-energy, summed over diagrams and phonon branches.

    `times` (order,) are the vertices' times in increasing order, and `momenta` (order / 2, dim)
    the lines' momenta in the order of emission. `diagrams` picks a subset of `pairings(order)`.
    Pure: it works under `jit`, `vmap` and `grad`, in the precision of its arrays.
    """
    known_times = check_finite("times", times)
    check_finite("momenta", momenta)
    times, momenta = jnp.asarray(times), jnp.asarray(momenta)
    if times.ndim != 1:
        raise InputError(f"times must have shape (order,), not {times.shape}; batch with jax.vmap")
    order = check_order(len(times), limits.SAMPLED_ORDER)
    if known_times is not None and (np.diff(known_times) < 0).any():
        raise InputError(f"times must be in increasing order, not {known_times}")
    dtype = jnp.result_type(times, momenta, float)
    given, (model, p) = model, prepare(as_written(model), p, dtype)
    if momenta.ndim == 1 and model.dim == 1:
        momenta = momenta[:, None]
    if momenta.shape != (order // 2, model.dim):
        raise InputError(f"momenta must have shape {(order // 2, model.dim)}, not {momenta.shape}")
    if model.branches ** (order // 2) > limits.BRANCH_ASSIGNMENTS:
        raise InputError(
            f"{model.branches} branches at order {order} are past grouped_sum's limit of "
            f"{limits.BRANCH_ASSIGNMENTS:,} assignments; sigma_tau samples them instead"
        )
    graph = whole_order(order) if diagrams is None else from_pairings(diagrams, order)
    return _graph_sum(graph, model, p, times.astype(dtype), given.to_zone(momenta).astype(dtype))


@partial(jax.jit, static_argnums=0)
def _graph_sum(graph: Graph, model: Model, p: Array, times: Array, momenta: Array) -> Array:
    def for_branches(branch: Array | None) -> Array:
        lines = make_lines(model, tuple(momenta.T), branch, jnp.ones_like(momenta[:, 0]))
        energy, vertex = tabulate(graph, model, p, lines)
        if model.orbitals > 1:
            return orbitals.sweep_times(graph, energy, vertex, jnp.diff(times))
        return sweep_times(graph, energy, vertex, jnp.diff(times), jnp.ones((), times.dtype))

    if model.branches == 1:
        return for_branches(None)
    assignments = list(itertools.product(range(model.branches), repeat=graph.lines))
    return jax.lax.map(for_branches, jnp.array(assignments, jnp.int32)).sum(0)
