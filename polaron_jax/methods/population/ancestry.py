"""A diagram's weight with its derivatives, multiplied up along a walker's ancestry.

The guide drops out of a whole diagram, so only its vertices and segments are differentiated.
That is the Hellmann-Feynman theorem: each derivative of the energy is a ratio of these sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.methods.population.moves import Move
from polaron_jax.methods.population.walkers import Dynamics, Walkers, branch_of
from polaron_jax.models.base import Model


class Jet(NamedTuple):
    """A weight, and its derivatives by the quantities named."""

    value: Any
    time: Any  # E_T; this is the diagram's length in imaginary time
    bare: Any  # E_T in the segments without phonons alone
    phonons: Any  # minus a shift of every phonon's energy
    slope: Any  # a step along the band: p by `direction`, and E_T by `velocity`
    curvature: Any  # the same, twice
    cross: Any  # the same, and E_T
    response: Any  # zero, but a JAX tangent of it is the weight's own tangent


class Probe(NamedTuple):
    """What the derivatives refer to."""

    model: Model  # these two may carry tangents
    p: Array
    direction: Array
    velocity: Array
    orbitals: Any = None


def unit_jet(value: Array) -> Jet:
    return Jet(value, *[jnp.zeros_like(value)] * (len(Jet._fields) - 1))


def multiply(a: Jet, b: Jet, times: Callable[[Array, Array], Array] = jnp.multiply) -> Jet:
    """The product rule."""
    first = Jet(*(times(x, b.value) + times(a.value, y) for x, y in zip(a, b, strict=True)))
    return first._replace(
        value=times(a.value, b.value),
        curvature=first.curvature + 2 * times(a.slope, b.slope),
        cross=first.cross + times(a.slope, b.time) + times(a.time, b.slope),
    )


def along(function: Any, direction: Array) -> tuple[Array, Array, Array]:
    """`function` of a shift of k, and two derivatives along `direction`, at no shift."""

    def with_slope(shift: Array) -> Any:
        return jax.jvp(function, (shift,), (direction,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (0 * direction,), (direction,))
    return value, slope, curvature


def shifted(model: Model, k: Any, shift: Array) -> Any:
    batched = model.batched()
    return batched.add(k, batched.encode(tuple(shift)))


def tangent(value: Array) -> Array:
    return value - lax.stop_gradient(value)


def segment(dynamics: Dynamics, probe: Probe, walkers: Walkers, gap: Array, phonons: Array) -> Jet:
    """The factor 1 / gap, over its value. `phonons` carries the tangent of their energy."""
    batched = dynamics.model.batched()
    k = batched.encode(walkers.k)
    _, slope, curvature = along(
        lambda shift: batched.electron(shifted(dynamics.model, k, shift)), probe.direction
    )
    moved = probe.model.batched().electron(shifted(dynamics.model, k, tangent(probe.p)))
    time = 1 / gap
    slope = (probe.velocity - slope) * time
    return Jet(
        value=jnp.ones_like(time),
        time=time,
        bare=jnp.where(walkers.count == 0, time, 0),
        phonons=walkers.count * time,
        slope=slope,
        curvature=2 * slope * slope - curvature * time,
        cross=2 * slope * time,
        response=-tangent(moved + phonons) * time,
    )


def vertex(dynamics: Dynamics, probe: Probe, before: Walkers, after: Walkers, move: Move) -> Jet:
    """The vertex over its size, and over the phase that the guide gives its line."""
    line, batched = move.line, dynamics.model.batched()
    lower = tuple(jnp.where(move.emitted, a, b) for a, b in zip(before.k, after.k, strict=True))
    k = batched.encode(lower)

    def amplitude(model: Model, shift: Array) -> Array:
        without = shifted(model, k, shift)
        within = batched.add(without, line.encoded)
        return model.batched().vertex(without, line.encoded, within, branch_of(line))

    moved = amplitude(probe.model, tangent(probe.p))
    value = lax.stop_gradient(moved)
    if line.phase is None:
        relative = jnp.where(value == 0, 0, tangent(moved) / jnp.where(value == 0, 1, value))
        return unit_jet(jnp.ones_like(move.gap))._replace(response=relative.real)

    _, slope, curvature = along(lambda shift: amplitude(dynamics.model, shift), probe.direction)
    phase = lax.complex(*line.phase) if len(line.phase) == 2 else line.phase[0]
    unit = phase.conj() / jnp.where(value == 0, 1, jnp.abs(value))
    jet = unit_jet(value)._replace(slope=slope, curvature=curvature, response=tangent(moved))
    return Jet(*(jnp.where(move.emitted, x * unit, (x * unit).conj()) for x in jet))


def phonon_tangent(probe: Probe, line: Any) -> Array:
    """What the line's energy lacks: its tangent, and the error of a sketch."""
    energy = probe.model.batched().phonon(line.momentum, branch_of(line))
    return tangent(energy) if probe.model.sketch() is None else energy - line.phonon
