"""The pilot: one small population that trains the guide and finds the energy roughly.

The guide is fitted to make every walker's growth the same, by Gauss-Newton steps on the variance
of its logarithm. They converge in dozens of steps where plain gradients take a thousand.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from polaron_jax import limits
from polaron_jax.methods.population import candidates, moves
from polaron_jax.methods.population import guide as guides
from polaron_jax.methods.population.ancestry import Jet, Probe, unit_jet
from polaron_jax.methods.population.evolution import (
    LONGEST_STRETCH,
    Population,
    ages,
    evolve,
    first_history,
)
from polaron_jax.methods.population.orbitals import Orbitals, observed, outline
from polaron_jax.methods.population.walkers import (
    Dynamics,
    Walkers,
    describe_mode,
    from_lines,
    make_line,
    reguided,
)
from polaron_jax.models.base import Model, coordinates_per_line, from_cube
from polaron_jax.models.spaces import BrillouinZone
from polaron_jax.probing.coherent import Coherent
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.flow import matmul
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.matrices import lowest

WALKERS = 512
ITERATIONS = 96
# Of the Gauss-Newton matrix, whose features are of order one.
_DAMPING, _DAMPING_BY_VARIANCE = 1e-4, 0.2
# The variance alone also vanishes for a guide that grows without bound, and drives the walkers to
# ever more lines. The mean log growth is least for a guide under which they stay as they are
# (Donsker and Varadhan), so it is added, times this and the residuals' spread.
_ANCHOR = 1.2
_LONGEST_STEP = 1.0  # of all the guide's weights together
_WORST_RESIDUAL = 1.5  # in log growth: one wild walker must not steer the fit
# In the continuum, rare walkers with hard lines grow far faster than the rest, and make most of the
# error. They count for more in the fit, by this times their excess squared, in standard deviations.
# It gains up to 3 times at α = 2 to 7, and would lose 2 times on lattices, which have no such tail.
_TAIL_WEIGHT, _FARTHEST_EXCESS = 0.7, 5
_MOST_STEPS = 256  # of an iteration
_PROBES = 4096
_LIFETIMES = 3  # of a line, in a window; two windows then leave e⁻⁶ of the usual end effects
_SHORTEST_WINDOW = 32


class Start(NamedTuple):
    """What a pilot hands to the main run."""

    energy: Array
    velocity: Array
    guide: guides.Guide
    scales: guides.Scales
    candidates: Array
    walkers: Walkers
    window: Array  # in steps
    orbitals: Orbitals | None


class PilotReport(NamedTuple):
    """From the pilot's second half."""

    energy: Array
    error: Array
    phonons: Array  # the walkers' mean number of open lines
    most_phonons: Array
    age: Array  # of a line, in steps
    spread: Array
    sign: Array


def _probed(model: Model, p: Array, bare: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The band's bottom, a typical phonon, and the energy at second order."""
    spread = np.random.default_rng(0).uniform(
        1e-3, 1 - 1e-3, (coordinates_per_line(model), _PROBES)
    )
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
    u = uniforms(key, jnp.uint32(0), (len(cloud.widths) + 1, slots * WALKERS), p.dtype)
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
    wanted = jnp.log(cloud.displacement[cell[: 2 * WALKERS]] / mode.size)
    wanted -= guides.log_bare_line(scales, mode)
    wanted = jnp.where(jnp.isfinite(wanted), wanted, 0)
    normal, projected = (matmul(features, x) / len(wanted) for x in (features.T, wanted))
    fitted = _solve(normal, projected, 10 * _DAMPING)[:, None]
    dynamics = dynamics._replace(guide=guide._replace(line=jnp.where(trapped, fitted, guide.line)))

    lines, _ = make_line(dynamics, momentum, branch, jnp.zeros((), p.dtype))
    count = jnp.where(trapped, jnp.minimum(2 * jnp.round(state.phonons / 2), slots - 2), 0)
    return dynamics, from_lines(dynamics, lines, jnp.full(WALKERS, count))


def _solve(matrix: Array, vector: Array, damping: Any) -> Array:
    return jnp.linalg.solve(matrix + damping * jnp.eye(len(vector), dtype=vector.dtype), vector)


def _weights_in_fit(model: Model, residual: Array) -> Array:
    if isinstance(model.space, BrillouinZone):
        return jnp.ones_like(residual)
    spread = residual.std() + jnp.finfo(residual.dtype).eps
    weights = 1 + _TAIL_WEIGHT * jnp.clip(residual / spread, 0, _FARTHEST_EXCESS) ** 2
    return weights / weights.mean()


def _directions(dynamics: Dynamics, walkers: Walkers, u: Array) -> tuple[guides.Guide, Array]:
    """The Gauss-Newton step of the guide, and the gradient of the candidates' cross-entropy."""
    points, weight = moves.propose(dynamics, walkers, u)

    def log_rates(guide: guides.Guide) -> tuple[Array, Array]:
        guided = dynamics._replace(guide=guide)
        options = moves.weigh(guided, reguided(guided, walkers), points, weight, u[0, 0])
        rates = jnp.concatenate([options.emit, options.absorb]) / options.gap[None]
        return jnp.log(jnp.maximum(rates, np.finfo(np.float32).tiny)), rates

    copies = jax.tree.map(lambda leaf: jnp.repeat(leaf, WALKERS, -1), dynamics.guide)
    _, pull_back, rates = jax.vjp(log_rates, copies, has_aux=True)
    growth = jnp.maximum(rates.sum(0), np.finfo(np.float32).tiny)
    shares = rates / growth[None]

    def by_weight(cotangent: Array) -> Array:
        (each,) = pull_back(cotangent)
        return jnp.nan_to_num(jnp.concatenate([leaf.reshape(-1, WALKERS) for leaf in each]))

    # With random signs, the second sum's square is the mean square change of the log rates.
    signs = np.random.default_rng(0).choice([-1, 1], shares.shape).astype(shares.dtype)
    jacobian, stir = lax.map(by_weight, jnp.stack([shares, signs * jnp.sqrt(shares)]))
    drift = jacobian.mean(1)
    jacobian -= drift[:, None]
    logs = jnp.log(growth)
    residual = jnp.clip(logs - logs.mean(), -_WORST_RESIDUAL, _WORST_RESIDUAL)
    anchor = _ANCHOR * residual.std()
    weighted = jacobian * _weights_in_fit(dynamics.model, residual)[None]
    gradient = matmul(weighted, residual) / WALKERS + anchor * drift
    curvature = (matmul(weighted, jacobian.T) + anchor * matmul(stir, stir.T)) / WALKERS
    step = _solve(curvature, gradient, _DAMPING + _DAMPING_BY_VARIANCE * residual.var())

    def cross_entropy(weights: Array) -> Array:
        logs = candidates.log_density(dynamics.model, weights, walkers.count, walkers.k, points)
        return -(jnp.nan_to_num(shares[: len(logs)]) * logs).mean()

    return ravel_pytree(dynamics.guide)[1](step), jax.grad(cross_entropy)(dynamics.candidates)


def _optimiser() -> Any:
    def rate(first: float) -> Any:
        return optax.cosine_decay_schedule(first, ITERATIONS, alpha=0.05)

    guide = optax.chain(optax.clip_by_global_norm(_LONGEST_STEP / 0.6), optax.sgd(rate(0.6)))
    rules = {"guide": guide, "candidates": optax.adam(rate(0.08), b1=0.6, b2=0.9)}
    return optax.multi_transform(rules, ("guide", "candidates"))


def pilot(
    slots: int,
    model: Model,
    p: Array,
    direction: Array,
    threshold: Array,
    state: Coherent,
    trapped: Array,
    key: Array,
    orbitals: Orbitals | None,
) -> tuple[Start, PilotReport]:
    bare = lowest(model.electron(p), model.orbitals)
    dynamics, walkers = _begin(
        slots, outline(model, orbitals), p, bare, threshold, state, trapped, key
    )
    ceiling = jnp.minimum(bare, threshold)
    optimiser, shape = _optimiser(), (coordinates_per_line(model) + 1, WALKERS)
    probe = Probe(model, p, direction, jnp.zeros((), p.dtype), orbitals)
    phases = first_history(probe, 1, WALKERS).value

    def iteration(carry: Any, index: Array) -> Any:
        energy, weights, memory, walkers, phases = carry
        now = dynamics._replace(energy=energy, guide=weights[0], candidates=weights[1])
        walkers = reguided(now, walkers)
        # Long enough for half of the lines to be renewed.
        stretches = jnp.ceil(walkers.count.mean() / LONGEST_STRETCH).astype(jnp.int32) + 1
        steps = jnp.minimum(LONGEST_STRETCH * stretches, _MOST_STEPS)
        population = Population(walkers, unit_jet(phases), jnp.zeros(1, p.dtype))
        (walkers, jets, growth), report = evolve(
            now, probe, population, fold_in(key, index, 1), steps
        )

        mean = Jet(*observed(orbitals, walkers.count, jnp.stack(jets)).mean((1, 2)))
        total = mean.value
        time = jnp.abs(mean.time / total)
        local = energy - (growth[0] + jnp.log(jnp.abs(total))) / time
        depth = ceiling - energy
        energy = jnp.clip((energy + local) / 2, energy - depth, energy + depth / 4)

        # Half of the walkers step once more, since the number of lines alternates in parity.
        u = uniforms(fold_in(key, index, 2), jnp.uint32(0), (2, *shape), p.dtype)
        odd, _ = moves.step(now, walkers, u[0], u[0, 0, 0])
        mixed = jax.tree.map(
            lambda a, b: jnp.where(jnp.arange(WALKERS) % 2 == 0, a, b), walkers, odd
        )
        directions = jax.tree.map(jnp.nan_to_num, _directions(now, mixed, u[1]))
        updates, memory = optimiser.update(directions, memory)
        weights = optax.apply_updates(weights, updates)

        age = ages(now, walkers).sum() / jnp.maximum(walkers.count.sum(), 1)
        velocity = -(mean.slope / total).real / time
        seen = local, velocity, walkers.count.mean(), walkers.count.max(), age, report.spread
        return (energy, weights, memory, walkers, jets.value / total), (*seen, report.sign)

    weights = dynamics.guide, dynamics.candidates
    start = dynamics.energy, weights, optimiser.init(weights), walkers, phases
    (last, weights, _, walkers, *_), seen = lax.scan(iteration, start, jnp.arange(ITERATIONS))
    local, velocity, phonons, most, age, spread, sign = (x[ITERATIONS // 2 :] for x in seen)
    error = local.std() / (len(local) / 2) ** 0.5  # neighbours are correlated
    energy = jnp.minimum(local.mean(), (last + ceiling) / 2)
    dynamics = dynamics._replace(energy=energy, guide=weights[0], candidates=weights[1])
    window = jnp.clip(_LIFETIMES * age.mean(), _SHORTEST_WINDOW, limits.WINDOW)
    window = LONGEST_STRETCH * jnp.ceil(window / LONGEST_STRETCH).astype(jnp.int32)
    return (
        Start(
            energy, velocity.mean(), *dynamics[3:], reguided(dynamics, walkers), window, orbitals
        ),
        PilotReport(
            local.mean(), error, phonons.mean(), most.max(), age.mean(), spread.mean(), sign.mean()
        ),
    )
