"""Many steps: walkers move, those without phonons are summed, and the population is resampled."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.methods.population import ancestry, moves, orbitals
from polaron_jax.methods.population.ancestry import Jet, Probe, unit_jet
from polaron_jax.methods.population.walkers import Dynamics, Walkers, from_lines, in_use, unpack
from polaron_jax.models.base import Model, coordinates_per_line, has_complex_vertex
from polaron_jax.sampling.resampling import comb, select
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla import matrices
from polaron_jax.xla.fusion import stored

LONGEST_STRETCH = 8  # steps between two resamplings; a window is a multiple of this
SIGNED_STRETCH = 2  # signs cancel when walkers are summed, so that is done whenever it can be
_RARE_CURVATURE = 30  # times the mean: a walker beyond it is kept, however small its weight


class Population(NamedTuple):
    walkers: Walkers
    jets: Jet  # (lags, walkers): each lag has its own start in the past
    log_scale: Array  # (lags,): by this, the jets have been divided since then


class Report(NamedTuple):
    """Means over the steps of a window."""

    blocked: Array  # the share of the rates that found no slot
    sign: Array
    spread: Array  # the variance of a step's growth


def has_signs(model: Model) -> bool:
    return model.vertex_depends_on_k or model.orbitals > 1


def first_history(probe: Probe, lags: int, lanes: int) -> Jet:
    """Of walkers that all weigh one."""
    signed = has_signs(probe.model) and has_complex_vertex(probe.model, probe.p)
    one = jnp.ones((lags, lanes), jnp.result_type(probe.p, 1j if signed else 1.0))
    if probe.orbitals is None:
        return unit_jet(one)
    return unit_jet(one[:, None] * probe.orbitals.vector.conj()[None, :, None])


def sizes(values: Array) -> Array:
    """Of one lag's weights (walkers,), or vectors (orbitals, walkers)."""
    return (
        jnp.abs(values) if values.ndim == 1 else jnp.sqrt(sum(jnp.abs(row) ** 2 for row in values))
    )


def _sum_bare_walkers(count: Array, jets: Jet) -> Jet:
    """Walkers without phonons are all in one state, so they can share their mean amplitude."""
    bare = (count == 0)[None]
    table = jnp.concatenate(jets)
    mean = jnp.where(bare, table, 0).sum(-1, keepdims=True) / jnp.maximum(bare.sum(), 1)
    return Jet(*jnp.split(jnp.where(bare, mean, table), len(jets)))


def _importance(model: Model, jets: Jet) -> Array:
    size = sizes(jets.value[0])
    if not model.vertex_depends_on_k:
        return size
    # Near a zero of the vertex a walker's weight vanishes, but not its curvature.
    curvature = jnp.abs(jets.curvature).reshape(-1, len(size)).max(0)
    limit = _RARE_CURVATURE * curvature.mean() / size.mean()
    return jnp.maximum(size, curvature / jnp.where(limit > 0, limit, 1))


def evolve(
    dynamics: Dynamics, probe: Probe, population: Population, key: Array, steps: Array
) -> tuple[Population, Report]:
    """One window of `steps` steps."""
    model, dtype = dynamics.model, dynamics.p.dtype
    lanes, length = (
        len(population.walkers.count),
        SIGNED_STRETCH if has_signs(probe.model) else LONGEST_STRETCH,
    )
    factors: Any = ancestry if probe.orbitals is None else orbitals
    multiply = ancestry.multiply
    one = jnp.ones(lanes, population.jets.value.dtype)
    if probe.orbitals is not None:
        multiply = partial(multiply, times=matrices.stored_product)
        one = np.eye(probe.model.orbitals, dtype=dtype)[..., None] * one[None, None]
    shape = length, coordinates_per_line(model) + 2, lanes

    def one_step(carry: Any, given: Any) -> Any:
        walkers, jet, phonons, blocked, spread = carry
        after, move = moves.step(dynamics, walkers, *given)
        segment = factors.segment(dynamics, probe, walkers, move.gap, phonons)
        vertex = factors.vertex(dynamics, probe, walkers, after, move)
        factor = stored(lambda: Jet(*(x * move.growth for x in multiply(segment, vertex))))
        phonons += jnp.where(move.emitted, 1, -1) * ancestry.phonon_tangent(probe, move.line)
        spread += (move.growth - 1) ** 2
        return (
            after,
            multiply(jet, factor),
            phonons,
            blocked + move.blocked,
            spread,
        ), None

    def stretch(index: Array, carry: Any) -> Any:
        (walkers, history, log_scale), phonons, report = carry
        u = stored(lambda: uniforms(key, index, shape, dtype))
        times = (index * length + jnp.arange(length)).astype(dtype)
        zero = jnp.zeros(lanes, dtype)
        start = walkers, unit_jet(one), phonons, zero, zero
        (walkers, jet, phonons, blocked, spread), _ = lax.scan(one_step, start, (u[:, :-1], times))

        jets = stored(lambda: multiply(history, Jet(*(x[None] if x.ndim == 1 else x for x in jet))))
        jets = stored(lambda: _sum_bare_walkers(walkers.count, jets))
        importance = stored(lambda: lax.stop_gradient(_importance(probe.model, jets)))
        parents = stored(lambda: comb(importance, u[0, -1, 0]))
        jets = Jet(*(x / jnp.where(importance > 0, importance, 1)[None] for x in jets))
        value = lax.stop_gradient(jets.value[0]) * importance
        sign = (
            jnp.abs(orbitals.observed(probe.orbitals, walkers.count, value).sum())
            / sizes(value).sum()
        )
        terms = Report(blocked.mean(), length * sign, spread.mean())
        walkers, jets, phonons = select((walkers, jets, phonons), parents)
        population = Population(walkers, jets, log_scale + jnp.log(importance.mean()))
        return population, phonons, jax.tree.map(jnp.add, report, terms)

    lines = unpack(dynamics, population.walkers.slots)
    phonons = jnp.where(in_use(population.walkers), ancestry.phonon_tangent(probe, lines), 0).sum(0)
    start = population, phonons, Report(*jnp.zeros(len(Report._fields), dtype))
    population, _, report = lax.fori_loop(0, steps // length, stretch, start)

    walkers = population.walkers
    lines = unpack(dynamics, walkers.slots)
    lines = lines._replace(birth=lines.birth - steps.astype(dtype))
    walkers = from_lines(dynamics, lines, walkers.count)
    means = (total / steps.astype(dtype) for total in report)
    return population._replace(walkers=walkers), Report(*means)


def ages(dynamics: Dynamics, walkers: Walkers) -> Array:
    """How many steps each line (slots, walkers) has been open; zero for an empty slot."""
    return jnp.where(in_use(walkers), -unpack(dynamics, walkers.slots).birth, 0)
