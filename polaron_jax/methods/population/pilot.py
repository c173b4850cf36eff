"""The pilot: one small population that trains the guide and finds the energy roughly."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from polaron_jax import limits
from polaron_jax.methods.population import candidates, fitting
from polaron_jax.methods.population import guide as guides
from polaron_jax.methods.population.ancestry import Jet, as_history, from_parts, in_parts
from polaron_jax.methods.population.evolution import (
    LONGEST_STRETCH,
    Population,
    ages,
    evolve,
    first_weights,
)
from polaron_jax.methods.population.factors import Probe
from polaron_jax.methods.population.orbitals import Orbitals, observed, outline
from polaron_jax.methods.population.sampler import PopulationSampler
from polaron_jax.methods.population.sightings import no_sighting, watch
from polaron_jax.methods.population.walkers import (
    Dynamics,
    Walkers,
    describe_mode,
    layout,
    pack,
    reguided,
    unpack,
)
from polaron_jax.models.base import Model, coordinates_per_line, from_cube
from polaron_jax.models.identity import PROBES
from polaron_jax.probing.coherent import Coherent
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.flow import matmul
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.matrices import lowest

ITERATIONS = 96  # at most
_MOST_STEPS = 256  # of an iteration
_ALIGNED_ITERATIONS = 6  # about as many steps as the lags of the main run
_LIFETIMES = 3  # of a line, in a window; two windows then leave e⁻⁶ of the usual end effects
_SHORTEST_WINDOW = 32


class Start(NamedTuple):
    """What a pilot hands to the main run."""

    energy: Array
    guide: guides.Guide
    scales: guides.Scales
    candidates: Array
    walkers: Walkers
    window: Array  # in steps
    orbitals: Orbitals | None
    realigns: Array  # see `sampler._renew_lags`


class PilotReport(NamedTuple):
    """From the pilot's second half."""

    energy: Array
    error: Array
    phonons: Array  # the walkers' mean number of open lines
    most_phonons: Array
    sign: Array


def _probed(model: Model, p: Array, bare: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The band's bottom, a typical phonon, and the energy at second order."""
    spread = np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, (coordinates_per_line(model), PROBES))
    momentum, branch, factor = from_cube(model, jnp.asarray(spread, p.dtype))
    dynamics: Any = Dynamics(model, p, *[None] * 4)  # type: ignore[arg-type]
    mode, _ = describe_mode(dynamics, momentum, model.batched().encode(momentum), branch)
    strength = (factor * mode.own_size) ** 2
    ceiling = jnp.minimum(bare, threshold)
    phonon = jnp.abs(mode.phonon).mean()

    def halve(index: Array, log_depth: Array) -> Array:
        energy = ceiling - jnp.exp(log_depth)
        below_pole = energy - bare + (strength / (mode.alone - energy)).mean() < 0
        return log_depth + jnp.where(below_pole, -16, 16) * 0.5 ** (index + 1).astype(p.dtype)

    depth = jnp.exp(lax.fori_loop(0, 16, halve, jnp.zeros((), p.dtype)))
    # Where second order has no pole, start well clear of the continuum.
    depth = jnp.where(bare > threshold, jnp.maximum(depth, phonon / 4), depth)
    floor = jnp.minimum((mode.alone - mode.phonon).min(), bare)
    return floor, jnp.maximum(phonon, depth * 1e-3), ceiling - depth


def _begin(
    slots: int,
    lanes: int,
    model: Model,
    p: Array,
    bare: Array,
    threshold: Array,
    state: Coherent,
    trapped: Array,
    key: Array,
) -> tuple[Dynamics, Walkers]:
    """Walkers without phonons; or, if `trapped`, with those of the coherent state."""
    floor, phonon, energy = _probed(model, p, bare, threshold)
    energy = jnp.where(trapped, jnp.minimum(state.energy, energy), energy)
    crowd = jnp.where(trapped, jnp.maximum(state.phonons, 1), 1)
    scales = guides.Scales(threshold, floor, phonon, threshold - energy, crowd)
    guide = guides.weak_coupling_guide(model, p.dtype)
    dynamics = Dynamics(model, p, energy, guide, scales, candidates.uniform_map(model, p.dtype))

    cloud = state.cloud
    u = uniforms(key, jnp.uint32(0), (len(cloud.widths) + 1, slots * lanes), p.dtype)
    running = jnp.cumsum(cloud.phonons)
    cell = jnp.minimum(jnp.searchsorted(running, u[-1] * running[-1]), len(running) - 1)
    points = cloud.points[:, cell] + (u[:-1] - 0.5) * cloud.widths[:, None]
    margin = jnp.finfo(p.dtype).eps
    points = jnp.clip(points - jnp.floor(points), margin, 1 - margin)
    momentum, branch, _ = jax.tree.map(
        lambda x: x.reshape(slots, -1), from_cube(model, points, evenly=True)
    )

    # The coherent state's guide: each line weighs its displacement, by least squares.
    sample = jax.tree.map(lambda x: x[:2].ravel(), (momentum, branch))
    mode, _ = describe_mode(dynamics, sample[0], model.batched().encode(sample[0]), sample[1])
    features = jnp.stack(guides.line_features(model, scales, mode))
    wanted = jnp.log(cloud.displacement[cell[: 2 * lanes]] / mode.size)
    wanted -= guides.log_bare_line(scales, mode)
    wanted = jnp.where(jnp.isfinite(wanted), wanted, 0)
    normal, projected = (matmul(features, x) / len(wanted) for x in (features.T, wanted))
    fitted = fitting.damped_solution(normal, projected, 10 * fitting.DAMPING)[:, None]
    dynamics = dynamics._replace(guide=guide._replace(line=jnp.where(trapped, fitted, guide.line)))

    # The rest of a line follows from these when it is `reguided`.
    blank = unpack(dynamics, jnp.zeros((layout(dynamics).num_leaves, slots, lanes), p.dtype))
    lines = blank._replace(momentum=momentum, branch=branch)
    count = jnp.where(trapped, jnp.minimum(2 * jnp.round(state.phonons / 2), slots - 2), 0)
    return dynamics, Walkers(pack(lines), jnp.full(lanes, count))


def pilot(
    shape: PopulationSampler,
    model: Model,
    p: Array,
    threshold: Array,
    state: Coherent,
    trapped: Array,
    key: Array,
    orbitals: Orbitals | None,
    iterations: Array,
    realigns: Array,
) -> tuple[Start, PilotReport]:
    """`shape` gives its numbers of walkers and of slots."""
    lanes, bare = shape.lanes, lowest(model.electron(p), model.orbitals)
    dynamics, walkers = _begin(
        shape.slots, lanes, outline(model, orbitals), p, bare, threshold, state, trapped, key
    )
    dynamics = dynamics._replace(parallel=shape.parallel)
    ceiling, probe = jnp.minimum(bare, threshold), Probe(model, p, orbitals=orbitals)
    optimiser, (flat_guide, as_guide) = fitting.optimiser(iterations), ravel_pytree(dynamics.guide)

    def with_weights(energy: Array, weights: tuple[Array, Array]) -> Dynamics:
        return dynamics._replace(energy=energy, guide=as_guide(weights[0]), candidates=weights[1])

    def iteration(index: Array, carry: Any) -> Any:
        energy, weights, memory, walkers, phases, log = carry
        now = with_weights(energy, weights)
        walkers = reguided(now, walkers)
        # Long enough for half of the lines to be renewed.
        stretches = jnp.ceil(walkers.count.mean() / LONGEST_STRETCH).astype(jnp.int32) + 1
        steps = jnp.minimum(LONGEST_STRETCH * stretches, _MOST_STEPS)
        history = as_history(Jet(phases, jnp.zeros_like(phases)))[:, None]
        population = Population(walkers, history, jnp.zeros(1, p.dtype))
        watcher = partial(watch, now), no_sighting(now, walkers)
        (walkers, history, growth), report, seen = evolve(
            now, probe, population, fold_in(key, index, 1), steps, *watcher
        )

        total, duration = observed(orbitals, walkers.count, history[:, 0]) / lanes
        local = energy - (growth[0] + jnp.log(jnp.abs(total))) / jnp.abs(duration / total)
        depth = ceiling - energy
        energy = jnp.clip((energy + local) / 2, energy - depth, energy + depth / 4)

        directions = fitting.directions(now, seen, (index / iterations).astype(p.dtype))
        updates, memory = optimiser.update(directions, memory)
        weights = optax.apply_updates(weights, updates)

        age = ages(now, walkers).sum() / jnp.maximum(walkers.count.sum(), 1)
        found = jnp.stack([local, walkers.count.mean(), age, report.sign, walkers.count.max()])
        phases = in_parts(from_parts(history[0, 0]) / total)
        if orbitals is not None:
            is_due = realigns & (index % _ALIGNED_ITERATIONS == 0)
            phases = jnp.where(is_due, first_weights(probe, lanes), phases)
        return energy, weights, memory, walkers, phases, log.at[index].set(found)

    weights = flat_guide, dynamics.candidates
    start = dynamics.energy, weights, optimiser.init(weights), walkers
    rest = first_weights(probe, lanes), jnp.zeros((ITERATIONS, 5), p.dtype)
    last, weights, _, walkers, _, log = lax.fori_loop(
        0 * iterations, iterations, iteration, (*start, *rest)
    )
    index = np.arange(ITERATIONS, dtype=np.int32)
    is_late = (index >= iterations // 2) & (index < iterations)
    local, phonons, age, sign, _ = log.mean(0, where=is_late[:, None])
    error = log[:, 0].std(where=is_late) / (is_late.sum() / 2) ** 0.5  # neighbours are correlated
    most = jnp.where(is_late, log[:, -1], 0).max()
    dynamics = with_weights(jnp.minimum(local, (last + ceiling) / 2), weights)
    window = jnp.clip(_LIFETIMES * age, _SHORTEST_WINDOW, limits.WINDOW)
    window = LONGEST_STRETCH * jnp.ceil(window / LONGEST_STRETCH).astype(jnp.int32)
    return (
        Start(
            dynamics.energy,
            dynamics.guide,
            dynamics.scales,
            dynamics.candidates,
            walkers,
            window,
            orbitals,
            realigns,
        ),
        PilotReport(local, error, phonons, most, sign),
    )
