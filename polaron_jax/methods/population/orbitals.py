"""Walkers of a model with several orbitals, or of one so costly that it has a sketch.

They move by the model's scalar outline. Each carries a row vector, which the true segments and
vertices multiply from the right, over the outline's. So a history is (lags, orbitals, walkers).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.methods.population.ancestry import Jet, Probe, along, shifted, tangent, unit_jet
from polaron_jax.methods.population.moves import Move
from polaron_jax.methods.population.walkers import Dynamics, Walkers, branch_of
from polaron_jax.models.base import Model
from polaron_jax.models.scalar import Outline
from polaron_jax.xla import matrices
from polaron_jax.xla.matrices import stored_product as product


class Orbitals(NamedTuple):
    vector: Any  # near the polaron's state without phonons
    projector: Any  # removes that state's degenerate partners, into which noise would turn it
    pivot: Any  # of the outline
    is_positive: Any  # whether vertices are positive numbers, so that every walker has a phase


def outline(model: Model, orbitals: Orbitals | None) -> Model:
    return model if orbitals is None else model.sketch() or Outline(model, orbitals.pivot)


def has_outline(model: Model) -> bool:
    return model.orbitals > 1 or model.sketch() is not None


def _as_matrix(values: Array) -> Array:
    return values if values.ndim > 1 else values[None, None]


def observed(orbitals: Orbitals | None, count: Array, values: Array) -> Array:
    """Each walker's part in the total, of shape (..., walkers).

    Any measure gives the same growth. A walker with phonons may have any phase, and then only
    those without count.
    """
    if orbitals is None:
        return values
    overlap = sum(values[..., a, :] * entry for a, entry in enumerate(orbitals.vector))
    return jnp.where(orbitals.is_positive | (count == 0), overlap, 0)


def segment(dynamics: Dynamics, probe: Probe, walkers: Walkers, gap: Array, phonons: Array) -> Jet:
    model = lax.stop_gradient(probe.model)
    batched, count = model.batched(), model.orbitals
    k = batched.encode(walkers.k)
    band, slope, curvature = along(
        lambda shift: _as_matrix(batched.electron(shifted(model, k, shift))), probe.direction
    )
    moved = _as_matrix(probe.model.batched().electron(shifted(model, k, tangent(probe.p))))
    energy = walkers.phonons + lax.stop_gradient(phonons) - dynamics.energy
    green = matrices.inverse(matrices.shifted(band, energy, count))
    is_bare = walkers.count == 0
    first = gap * jnp.where(is_bare, product(probe.orbitals.projector[..., None], green), green)

    time = product(first, green)
    turn = product(matrices.shifted(-slope, probe.velocity, count), green)
    turned = product(first, turn)
    return Jet(
        value=first,
        time=time,
        bare=jnp.where(is_bare, time, 0),
        phonons=walkers.count * time,
        slope=turned,
        curvature=2 * product(turned, turn) - product(first, product(curvature, green)),
        cross=product(time, turn) + product(turned, green),
        response=-product(first, product(tangent(matrices.shifted(moved, phonons, count)), green)),
    )


def vertex(dynamics: Dynamics, probe: Probe, before: Walkers, after: Walkers, move: Move) -> Jet:
    line, model = move.line, lax.stop_gradient(probe.model)
    lower = tuple(jnp.where(move.emitted, a, b) for a, b in zip(before.k, after.k, strict=True))

    opened = probe.model.batched().open_line(line.momentum, branch_of(line))

    def amplitude(model: Model, shift: Array) -> Array:
        batched = model.batched()
        without = shifted(model, batched.encode(lower), shift)
        return _as_matrix(
            batched.vertex(without, line.encoded, batched.add(without, line.encoded), opened)
        )

    value, slope, curvature = along(lambda shift: amplitude(model, shift), probe.direction)
    response = tangent(amplitude(probe.model, tangent(probe.p)))
    size = dynamics.model.batched().vertex(
        line.encoded, line.encoded, line.encoded, branch_of(line)
    )
    jet = unit_jet(value)._replace(slope=slope, curvature=curvature, response=response)
    return jax.tree.map(
        lambda x: jnp.where(move.emitted, matrices.adjoint(x), x) / jnp.where(size > 0, size, 1),
        jet,
    )
