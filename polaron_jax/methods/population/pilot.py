"""A pilot: one small population that trains the guide and finds the energy roughly.

In each iteration the walkers make a few steps. Their growth then moves the trial energy, and what
they have seen moves the guide.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from polaron_jax import limits
from polaron_jax.methods.population import fitting
from polaron_jax.methods.population.ancestry import Jet, as_history, from_parts, in_parts
from polaron_jax.methods.population.evolution import (
    LONGEST_STRETCH,
    Population,
    ages,
    evolve,
    first_weights,
)
from polaron_jax.methods.population.factors import Probe
from polaron_jax.methods.population.guide import Guide, Scales
from polaron_jax.methods.population.orbitals import Orbitals, observed, outline
from polaron_jax.methods.population.sampler import PopulationSampler
from polaron_jax.methods.population.seeding import first_dynamics, first_walkers
from polaron_jax.methods.population.sightings import Sighting, no_sighting, watch
from polaron_jax.methods.population.walkers import Dynamics, Walkers, reguided
from polaron_jax.models.base import Model
from polaron_jax.probing.coherent import TRAPPED_PHONONS, Coherent
from polaron_jax.randomness import fold_in
from polaron_jax.xla.matrices import lowest

ITERATIONS = 96  # at most
_MOST_STEPS = 256  # of an iteration
_ALIGNED_ITERATIONS = 6  # about as many steps as the lags of the main run
_LIFETIMES = 3  # of a line, in a window; two windows then leave e⁻⁶ of the usual end effects
_SHORTEST_WINDOW = 32


class Brief(NamedTuple):
    """What a pilot is given."""

    model: Model
    p: Array
    threshold: Array
    coherent: Coherent
    key: Array
    orbitals: Orbitals | None
    iterations: Array
    realigns: Array  # see `sampler._renew_lags`


class Start(NamedTuple):
    """What it hands to the main run."""

    energy: Array
    guide: Guide
    scales: Scales
    candidates: Array
    walkers: Walkers
    window: Array  # in steps
    orbitals: Orbitals | None
    realigns: Array


class PilotReport(NamedTuple):
    """From its second half. All is NaN for one that has not run."""

    energy: Array
    error: Array
    phonons: Array  # the walkers' mean number of open lines
    most_phonons: Array
    sign: Array


class Pilots(NamedTuple):
    start: Start  # these two are of the one with the lower energy
    report: PilotReport
    other: PilotReport


class _Seen(NamedTuple):
    """In one iteration."""

    energy: Array
    phonons: Array
    most_phonons: Array
    age: Array  # of a mean line, in steps
    sign: Array


class _Training(NamedTuple):
    energy: Array  # the trial energy
    weights: tuple[Array, Array]  # of the guide in one row, and of the candidates' density
    memory: optax.OptState
    walkers: Walkers
    phases: Array  # the walkers' weights, over their total
    log: Array  # a row of `_Seen` for each iteration


def pilots(shape: PopulationSampler, brief: Brief) -> Pilots:
    """From the bare electron, and from the coherent state if that differs.

    `shape` gives the numbers of walkers and of slots.
    """

    def from_start(is_trapped: Array) -> tuple[Start, PilotReport]:
        is_needed = ~is_trapped | (brief.coherent.phonons > TRAPPED_PHONONS)
        key, iterations = fold_in(brief.key, is_trapped), brief.iterations * is_needed
        return _pilot(shape, brief._replace(key=key, iterations=iterations), is_trapped)

    both = lax.map(from_start, np.array([False, True]))
    lower = jnp.argmin(jnp.nan_to_num(both[1].energy, nan=np.inf))
    start, report = jax.tree.map(lambda x: x[lower], both)
    return Pilots(start, report, jax.tree.map(lambda x: x[1 - lower], both[1]))


def _pilot(shape: PopulationSampler, brief: Brief, is_trapped: Array) -> tuple[Start, PilotReport]:
    model, p, threshold, coherent, key, orbitals, iterations, realigns = brief
    bare, probe = lowest(model.electron(p), model.orbitals), Probe(model, p, orbitals=orbitals)
    first = first_dynamics(outline(model, orbitals), p, bare, threshold, coherent, is_trapped)
    first, walkers = first_walkers(first, coherent, is_trapped, key, shape.slots, shape.lanes)
    ceiling, optimiser = jnp.minimum(bare, threshold), fitting.optimiser(iterations)
    flat_guide, as_guide = ravel_pytree(first.guide)

    def dynamics_of(state: _Training) -> Dynamics:
        guide, candidates = state.weights
        trained = first._replace(guide=as_guide(guide), candidates=candidates)
        return trained._replace(energy=state.energy, parallel=shape.parallel)

    def iteration(index: Array, state: _Training) -> _Training:
        dynamics = dynamics_of(state)
        walkers, phases, seen, sighting = _steps(dynamics, probe, state, fold_in(key, index, 1))
        # Halfway to what the growth asks for, but never so fast as to reach the continuum.
        depth = ceiling - state.energy
        energy = state.energy + jnp.clip((seen.energy - state.energy) / 2, -depth, depth / 4)
        directions = fitting.directions(dynamics, sighting, (index / iterations).astype(p.dtype))
        updates, memory = optimiser.update(directions, state.memory)
        if orbitals is not None:
            is_due = realigns & (index % _ALIGNED_ITERATIONS == 0)
            phases = jnp.where(is_due, first_weights(probe, shape.lanes), phases)
        weights = optax.apply_updates(state.weights, updates)
        log = state.log.at[index].set(jnp.stack(seen))
        return _Training(energy, weights, memory, walkers, phases, log)

    weights = flat_guide, first.candidates
    log = jnp.zeros((ITERATIONS, len(_Seen._fields)), p.dtype)
    phases = first_weights(probe, shape.lanes)
    state = _Training(first.energy, weights, optimiser.init(weights), walkers, phases, log)
    state = lax.fori_loop(0 * iterations, iterations, iteration, state)

    report, window = _from_second_half(state.log, iterations)
    last, energy = dynamics_of(state), jnp.minimum(report.energy, (state.energy + ceiling) / 2)
    trained = last.guide, last.scales, last.candidates
    return Start(energy, *trained, state.walkers, window, orbitals, realigns), report


def _steps(
    dynamics: Dynamics, probe: Probe, state: _Training, key: Array
) -> tuple[Walkers, Array, _Seen, Sighting]:
    """Enough for half of the lines to be renewed. It gives the walkers' new phases too."""
    walkers = reguided(dynamics, state.walkers)
    stretches = jnp.ceil(walkers.count.mean() / LONGEST_STRETCH).astype(jnp.int32) + 1
    steps = jnp.minimum(LONGEST_STRETCH * stretches, _MOST_STEPS)
    history = as_history(Jet(state.phases, jnp.zeros_like(state.phases)))[:, None]
    population = Population(walkers, history, jnp.zeros(1, dynamics.p.dtype))
    watcher = partial(watch, dynamics), no_sighting(dynamics, walkers)
    (walkers, history, growth), report, sighting = evolve(
        dynamics, probe, population, key, steps, *watcher
    )

    count = walkers.count
    total, duration = observed(probe.orbitals, count, history[:, 0]) / len(count)
    energy = dynamics.energy - (growth[0] + jnp.log(jnp.abs(total))) / jnp.abs(duration / total)
    age = ages(dynamics, walkers).sum() / jnp.maximum(count.sum(), 1)
    seen = _Seen(energy, count.mean(), count.max(), age, report.sign)
    return walkers, in_parts(from_parts(history[0, 0]) / total), seen, sighting


def _from_second_half(log: Array, iterations: Array) -> tuple[PilotReport, Array]:
    """And the window that the lines' lifetime asks for."""
    index = np.arange(ITERATIONS, dtype=np.int32)
    is_late = (index >= iterations // 2) & (index < iterations)
    each, mean = _Seen(*log.T), _Seen(*log.mean(0, where=is_late[:, None]))
    error = each.energy.std(where=is_late) / (is_late.sum() / 2) ** 0.5  # neighbours are correlated
    most = jnp.where(is_late, each.most_phonons, 0).max()
    window = jnp.clip(_LIFETIMES * mean.age, _SHORTEST_WINDOW, limits.WINDOW)
    window = LONGEST_STRETCH * jnp.ceil(window / LONGEST_STRETCH).astype(jnp.int32)
    return PilotReport(mean.energy, error, mean.phonons, most, mean.sign), window
