"""A pilot's first walkers, with a first guide and trial energy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.methods.population import candidates, fitting
from polaron_jax.methods.population import guide as guides
from polaron_jax.methods.population.walkers import (
    Dynamics,
    Walkers,
    describe_mode,
    layout,
    pack,
    unpack,
)
from polaron_jax.models.base import Model, coordinates_per_line, from_cube
from polaron_jax.models.identity import PROBES
from polaron_jax.models.spaces import Components
from polaron_jax.probing.coherent import Cloud, Coherent
from polaron_jax.sampling.flow import matmul
from polaron_jax.sampling.streams import uniforms

_HALVINGS = 16  # of the range of log(depth), from -16 to 16


def first_dynamics(
    model: Model, p: Array, bare: Array, threshold: Array, state: Coherent, is_trapped: Array
) -> Dynamics:
    """For the bare electron, or for the coherent state if it `is_trapped`."""
    floor, phonon, energy = _second_order(model, p, bare, threshold)
    energy = jnp.where(is_trapped, jnp.minimum(state.energy, energy), energy)
    crowd = jnp.where(is_trapped, jnp.maximum(state.phonons, 1), 1)
    scales = guides.Scales(threshold, floor, phonon, threshold - energy, crowd)
    guide = guides.weak_coupling_guide(model, p.dtype)
    return Dynamics(model, p, energy, guide, scales, candidates.uniform_map(model, p.dtype))


def _second_order(
    model: Model, p: Array, bare: Array, threshold: Array
) -> tuple[Array, Array, Array]:
    """The band's bottom, a typical phonon, and the energy that solves E = ε + Σ⁽²⁾(E)."""
    spread = np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, (coordinates_per_line(model), PROBES))
    momentum, branch, factor = from_cube(model, jnp.asarray(spread, p.dtype))
    unguided = Dynamics(model, p, *[None] * 4)  # type: ignore[arg-type]
    mode, _ = describe_mode(unguided, momentum, model.batched().encode(momentum), branch)
    strength, phonon = (factor * mode.own_size) ** 2, jnp.abs(mode.phonon).mean()
    ceiling = jnp.minimum(bare, threshold)

    def bisect(index: Array, log_depth: Array) -> Array:
        energy = ceiling - jnp.exp(log_depth)
        is_below_pole = energy - bare + (strength / (mode.alone - energy)).mean() < 0
        return log_depth + jnp.where(is_below_pole, -16, 16) * 0.5 ** (index + 1).astype(p.dtype)

    depth = jnp.exp(lax.fori_loop(0, _HALVINGS, bisect, jnp.zeros((), p.dtype)))
    # Where second order has no pole, start well clear of the continuum.
    depth = jnp.where(bare > threshold, jnp.maximum(depth, phonon / 4), depth)
    floor = jnp.minimum((mode.alone - mode.phonon).min(), bare)
    return floor, jnp.maximum(phonon, depth * 1e-3), ceiling - depth


def first_walkers(
    dynamics: Dynamics, state: Coherent, is_trapped: Array, key: Array, slots: int, lanes: int
) -> tuple[Dynamics, Walkers]:
    """Without phonons; or, if it `is_trapped`, with the coherent state's and a guide to match."""
    cell, points = _drawn_from(state.cloud, key, slots * lanes)
    momentum, branch, _ = jax.tree.map(
        lambda x: x.reshape(slots, -1), from_cube(dynamics.model, points, evenly=True)
    )
    few, their_branch = jax.tree.map(lambda x: x[:2].ravel(), (momentum, branch))
    fitted = _line_guide(dynamics, few, their_branch, state.cloud.displacement[cell[: 2 * lanes]])
    guide = dynamics.guide._replace(line=jnp.where(is_trapped, fitted, dynamics.guide.line))

    # The rest of a line follows from these two when it is `reguided`.
    blank = jnp.zeros((layout(dynamics).num_leaves, slots, lanes), dynamics.p.dtype)
    lines = unpack(dynamics, blank)._replace(momentum=momentum, branch=branch)
    count = jnp.where(is_trapped, jnp.minimum(2 * jnp.round(state.phonons / 2), slots - 2), 0)
    return dynamics._replace(guide=guide), Walkers(pack(lines), jnp.full(lanes, count))


def _drawn_from(cloud: Cloud, key: Array, count: int) -> tuple[Array, Array]:
    """Cells of its grid, by their phonons, and a point of the unit cube in each."""
    dtype = cloud.points.dtype
    u = uniforms(key, jnp.uint32(0), (len(cloud.widths) + 1, count), dtype)
    running = jnp.cumsum(cloud.phonons)
    cell = jnp.minimum(jnp.searchsorted(running, u[-1] * running[-1]), len(running) - 1)
    points = cloud.points[:, cell] + (u[:-1] - 0.5) * cloud.widths[:, None]
    margin = jnp.finfo(dtype).eps
    return cell, jnp.clip(points - jnp.floor(points), margin, 1 - margin)


def _line_guide(
    dynamics: Dynamics, momentum: Components, branch: Array | None, displacement: Array
) -> Array:
    """In a coherent state each line weighs its displacement. This fits that, by least squares."""
    model, scales = dynamics.model, dynamics.scales
    mode, _ = describe_mode(dynamics, momentum, model.batched().encode(momentum), branch)
    features = jnp.stack(guides.line_features(model, scales, mode))
    wanted = jnp.log(displacement / mode.size) - guides.log_bare_line(scales, mode)
    wanted = jnp.where(jnp.isfinite(wanted), wanted, 0)
    normal, projected = (matmul(features, x) / len(wanted) for x in (features.T, wanted))
    return fitting.damped_solution(normal, projected, 10 * fitting.DAMPING)[:, None]
