"""Many steps: walkers move, those without phonons are summed, and the population is resampled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Shaped

from polaron_jax.evaluate.rows import fold
from polaron_jax.methods.population import factors, moves
from polaron_jax.methods.population.ancestry import (
    Jet,
    as_history,
    in_parts,
    sizes,
    through_segment,
    through_vertex,
)
from polaron_jax.methods.population.factors import Probe
from polaron_jax.methods.population.orbitals import observed
from polaron_jax.methods.population.slots import reach, resampled
from polaron_jax.methods.population.walkers import Dynamics, Walkers, in_use, unpack, with_totals
from polaron_jax.models.base import Model, coordinates_per_line, has_complex_vertex
from polaron_jax.sampling.flow import matmul
from polaron_jax.sampling.resampling import comb, select
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.fusion import stored

LONGEST_STRETCH = 8  # steps between two resamplings; a window is a multiple of this
SIGNED_STRETCH = 2  # signs cancel when walkers are summed, so that is done whenever it can be
_RARE_CURVATURE = 30  # times the mean: a walker beyond it is kept, however small its weight


class Population(NamedTuple):
    walkers: Walkers
    jets: Any  # a history, in which each lag has its own start in the past
    log_scale: Shaped[Array, "lags"]  # by this, the jets have been divided since then


class Report(NamedTuple):
    """Means over the steps of a window."""

    blocked: Array  # the share of the rates that found no slot
    sign: Array


def has_signs(model: Model) -> bool:
    return model.vertex_depends_on_k or model.orbitals > 1


def first_weights(probe: Probe, lanes: int) -> Array:
    """Of walkers that all weigh one, with shape (parts, orbitals, walkers)."""
    signed = has_signs(probe.model) and has_complex_vertex(probe.model, probe.p)
    one = jnp.ones((1, lanes), jnp.result_type(probe.p, 1j if signed else 1.0))
    return in_parts(one if probe.orbitals is None else one * probe.orbitals.vector.conj()[:, None])


def _sum_bare_walkers(count: Array, history: Array) -> Array:
    """Walkers without phonons are all in one state, so they can share their mean amplitude."""
    bare, table = count == 0, history.reshape(-1, len(count))
    mean = matmul(table, bare.astype(table.dtype)) / jnp.maximum(bare.sum(), 1)
    return jnp.where(bare[None], mean[:, None], table).reshape(history.shape)


def _importance(model: Model, jet: Jet) -> Array:
    # With one orbital, all lags have the same weights.
    size = sizes(jet.value / len(jet.value) ** 0.5 if model.orbitals > 1 else jet.value[0])
    if not model.vertex_depends_on_k or jet.curvature is None:
        return size
    # Near a zero of the vertex a walker's weight vanishes, but not its curvature.
    curvature = fold(jnp.maximum, jnp.abs(jet.curvature).reshape(-1, len(size)))
    limit = _RARE_CURVATURE * curvature.mean() / size.mean()
    return jnp.maximum(size, curvature / jnp.where(limit > 0, limit, 1))


def evolve(
    dynamics: Dynamics,
    probe: Probe,
    population: Population,
    key: Array,
    steps: Array,
    watch: Callable[..., Any] = lambda *_: (),
    seen: Any = (),
) -> tuple[Population, Report, Any]:
    """One window of `steps` steps.

    After each, `watch(seen, step, walkers, options)` updates `seen`, which is returned as well. It
    counts the steps from the last resampling of the window but one.
    """
    dtype, lanes = dynamics.p.dtype, len(population.walkers.count)
    length = SIGNED_STRETCH if has_signs(probe.model) else LONGEST_STRETCH
    shape = length, coordinates_per_line(dynamics.model) + 2, lanes

    def one_step(carry: Any, given: Any) -> Any:
        (walkers, jet, missed, blocked, seen), (u, step) = carry, given
        after, move = moves.step(dynamics, walkers, u, step.astype(dtype))
        seen = watch(seen, step - (steps - length), walkers, move.options)
        segment = stored(lambda: factors.segment(dynamics, probe, jet, walkers, move, missed))
        vertex = factors.vertex(dynamics, probe, jet, walkers, after, move)
        jet = through_vertex(through_segment(jet, segment, walkers.count), vertex)
        if missed is not None:
            missed += jnp.where(move.emitted, 1, -1) * factors.missed_energy(probe, move.line)
        return (after, jet, missed, blocked + move.blocked, seen), None

    def stretch(index: Array, carry: Any) -> Any:
        (walkers, history, log_scale), missed, report, seen = carry
        u = stored(lambda: uniforms(key, index, shape, dtype))
        times = index * length + jnp.arange(length, dtype=index.dtype)
        start = walkers, Jet(*history), missed, jnp.zeros(lanes, dtype), seen
        (walkers, jet, missed, blocked, seen), _ = lax.scan(one_step, start, (u[:, :-1], times))

        history = stored(lambda: _sum_bare_walkers(walkers.count, as_history(jet)))
        fixed = Jet(*lax.stop_gradient(history))
        importance = stored(lambda: _importance(probe.model, fixed))
        sign: Any = 1
        if has_signs(probe.model):
            total = observed(probe.orbitals, walkers.count, fixed.value[-1])
            sign = jnp.abs(total) / sizes(fixed.value[-1]).sum()
        report = Report(report.blocked + blocked.mean(), report.sign + length * sign)
        parents = stored(lambda: comb(importance, u[0, -1, 0]))
        scale = jnp.expand_dims(1 / jnp.where(importance > 0, importance, 1), range(4))
        table, *rest = walkers
        rest, history, missed = select((rest, stored(lambda: history * scale), missed), parents)
        used = reach(walkers, dynamics.parallel)
        walkers = Walkers(resampled(table, used, parents), *rest)
        population = Population(walkers, history, log_scale + jnp.log(importance.mean()))
        return population, missed, report, seen

    walkers, missed = with_totals(population.walkers), None
    if probe.model.sketch() is not None or len(population.jets) == len(Jet._fields):
        each = factors.missed_energy(probe, unpack(dynamics, walkers.slots))
        missed = jnp.where(in_use(walkers), each, 0).sum(0)
    start = population._replace(walkers=walkers), missed, Report(*jnp.zeros(2, dtype)), seen
    stretches = jnp.int32(steps) // length
    population, _, report, seen = lax.fori_loop(0 * stretches, stretches, stretch, start)

    slots, count, _ = population.walkers
    is_birth = (np.arange(len(slots)) == len(slots) - 1)[:, None, None]
    walkers = Walkers(jnp.where(is_birth, slots - steps.astype(dtype), slots), count)
    means = (total / steps.astype(dtype) for total in report)
    return population._replace(walkers=walkers), Report(*means), seen


def ages(dynamics: Dynamics, walkers: Walkers) -> Array:
    """How many steps each line (slots, walkers) has been open; zero for an empty slot."""
    return jnp.where(in_use(walkers), -unpack(dynamics, walkers.slots).birth, 0)
