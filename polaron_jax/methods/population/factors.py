"""The segment that each walker is on and the vertex that it makes, with their derivatives.

Walkers of a model with several orbitals, or of one so costly that it has a sketch, move by its
scalar outline. Their factors are the true matrices over the outline's numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.methods.population.ancestry import Factor, Jet
from polaron_jax.methods.population.moves import Move
from polaron_jax.methods.population.walkers import (
    Dynamics,
    Line,
    Walkers,
    branch_of,
    electron_momentum,
    unpack,
)
from polaron_jax.models.base import Model
from polaron_jax.xla import matrices
from polaron_jax.xla.fusion import stored


class Probe(NamedTuple):
    """What the derivatives refer to."""

    model: Model  # these two may carry tangents
    p: Array
    direction: Any = None
    velocity: Any = None
    orbitals: Any = None


def _tangent(value: Array) -> Array:
    return value - lax.stop_gradient(value)


def _as_matrix(values: Array) -> Array:
    return values if values.ndim > 1 else values[None, None]


def _with_derivatives(
    function: Callable[[Model, Any], Array], probe: Probe, k: Array, wanted: Jet, varies: bool
) -> Factor:
    """Of `function(model, encoded k)`, which `varies` with k or does not."""
    model, batched = lax.stop_gradient(probe.model), probe.model.batched()
    encoded = batched.encode(tuple(k))

    def at(shift: Array, model: Model = model) -> Array:
        return _as_matrix(function(model, batched.add(encoded, batched.encode(tuple(shift)))))

    def with_slope(shift: Array) -> Any:
        return jax.jvp(at, (shift,), (probe.direction,))

    if varies and wanted.slope is not None:
        still = 0 * probe.direction
        (value, slope), (_, curvature) = jax.jvp(with_slope, (still,), (probe.direction,))
        factor = Factor(value, slope, curvature)
    else:
        factor = Factor(_as_matrix(function(model, encoded)))
    if wanted.response is not None:
        factor = factor._replace(response=_tangent(at(_tangent(probe.p), probe.model)))
    return factor


def segment(
    dynamics: Dynamics, probe: Probe, wanted: Jet, walkers: Walkers, move: Move, missed: Any
) -> Factor:
    """As `through_segment` takes it. `missed` is the sum of the lines' `missed_energy`."""

    def band(model: Model, k: Any) -> Array:
        return model.batched().electron(k)

    def plus(matrix: Array | None, number: Array) -> Any:
        return matrix if matrix is None else matrices.shifted(matrix, number, len(matrix))

    found = _with_derivatives(band, probe, electron_momentum(dynamics, walkers), wanted, True)
    missed = jnp.zeros_like(walkers.count) if missed is None else missed
    green = _as_matrix(1 / move.options.gap)
    if probe.orbitals is not None:
        phonons = unpack(dynamics, walkers.totals).phonon + lax.stop_gradient(missed)
        green = matrices.inverse(plus(found.value, _as_matrix(phonons - dynamics.energy)))
    slope = found.slope if found.slope is None else plus(found.slope, -probe.velocity)
    response = plus(found.response, _as_matrix(_tangent(missed)))
    return Factor(green, slope, found.curvature, response)


def vertex(
    dynamics: Dynamics, probe: Probe, wanted: Jet, before: Walkers, after: Walkers, move: Move
) -> Factor:
    """Over its size and the phase that the guide gives its line, and times the walker's rate."""
    line, emitted, rate = move.line, _as_matrix(move.emitted), _as_matrix(move.rate)
    is_positive = probe.orbitals is None and line.phase is None
    if is_positive and wanted.response is None:
        return Factor(rate)
    opened = probe.model.batched().open_line(line.momentum, branch_of(line))

    def amplitude(model: Model, k: Any) -> Array:
        batched = model.batched()
        return batched.vertex(k, line.encoded, batched.add(k, line.encoded), opened)

    k = jnp.where(
        move.emitted[None], electron_momentum(dynamics, before), electron_momentum(dynamics, after)
    )
    found = _with_derivatives(amplitude, probe, k, wanted, probe.model.vertex_depends_on_k)
    if is_positive:
        relative = found.response / jnp.where(found.value == 0, 1, found.value)
        return Factor(rate, response=rate * relative.real)
    if probe.orbitals is None:
        assert line.phase is not None
        phase = lax.complex(*line.phase) if len(line.phase) == 2 else line.phase[0]
        size, scale = jnp.abs(found.value), rate * _as_matrix(phase.conj())
        scale /= jnp.where(size > 0, size, 1)
        return jax.tree.map(lambda x: jnp.where(emitted, x * scale, (x * scale).conj()), found)

    size = dynamics.model.batched().vertex(
        line.encoded, line.encoded, line.encoded, branch_of(line)
    )
    scale = rate / _as_matrix(jnp.where(size > 0, size, 1))

    def oriented(matrix: Array) -> Array:
        matrix = stored(lambda: jnp.where(emitted, matrices.adjoint(matrix), matrix) * scale)
        projected = matrices.product(matrix, probe.orbitals.projector[..., None])
        return jnp.where(_as_matrix(after.count == 0), projected, matrix)

    return stored(lambda: jax.tree.map(oriented, found))


def missed_energy(probe: Probe, line: Line) -> Array:
    """What a line's energy lacks: its tangent, and the error of a sketch."""
    energy = probe.model.batched().phonon(line.momentum, branch_of(line))
    return _tangent(energy) if probe.model.sketch() is None else energy - line.phonon
