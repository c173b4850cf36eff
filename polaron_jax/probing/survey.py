"""What a sampler must know of a model beforehand: its threshold, and its vertices' size."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.models.base import Model, coordinates_per_line, from_cube
from polaron_jax.randomness import uniform
from polaron_jax.xla import matrices

# With these, the threshold of every built-in model is found to about 10⁻⁵ of its energy scale.
_STARTS = 32  # for each number of phonons
_STEPS = 600
_DECADES = 7  # by which the shortest moves shrink, down to float32's resolution


class Survey(NamedTuple):
    threshold: Array  # the lowest energy of a state with 1 to `lines` phonons
    coupling: Array  # a typical vertex
    energy_scale: Array
    bare: Array  # the lowest band at p


def survey(lines: int, model: Model, p: Array) -> Survey:
    """The threshold comes from a random descent with fixed numbers, which works alike for zones,
    rings, branches and the continuum. It could miss a narrow minimum, so no sampler's
    correctness rests on it.
    """
    model, p = lax.stop_gradient((model, p))
    bare = matrices.lowest(model.electron(p), model.orbitals)
    model = model.sketch() or model
    batched = model.batched()
    rows = lines * coordinates_per_line(model)
    walkers = np.arange(lines * _STARTS, dtype=np.uint32)
    present = np.arange(lines)[:, None] <= walkers[None] // _STARTS
    key = np.zeros(2, np.uint32)
    margin = jnp.finfo(p.dtype).eps

    def energy(point: Array) -> Array:
        momentum, branch, _ = from_cube(model, point)
        total = [reduce(jnp.add, jnp.where(present, q, 0)) for q in momentum]
        k = batched.encode(tuple(p[axis] + q for axis, q in enumerate(total)))
        phonons = jnp.where(present, batched.phonon(momentum, branch), 0)
        return matrices.lowest(batched.electron(k), model.orbitals) + reduce(jnp.add, phonons)

    def descend(step: Array, state: Any) -> Any:
        point, lowest = state
        u = uniform(key, step, walkers, 2 * rows + 2, p.dtype)  # type: ignore[arg-type]
        reach = 10 ** (-_DECADES * u[-1] ** 2 * step.astype(p.dtype) / _STEPS)
        moves = (u[rows:-2] < u[-2][None]) | (step == 0)
        trial = point + jnp.where(moves, (u[:rows] - 0.5) * reach[None], 0)
        trial = jnp.clip(trial - jnp.floor(trial), margin, 1 - margin)
        value = energy(trial)
        return jnp.where((value < lowest)[None], trial, point), jnp.fmin(value, lowest)

    start = jnp.zeros((rows, len(walkers)), p.dtype), jnp.full(len(walkers), jnp.inf, p.dtype)
    threshold = lax.fori_loop(0, _STEPS, descend, start)[1].min()

    spread = np.random.default_rng(0).uniform(0.02, 0.98, (2 * rows // lines, 256))
    momentum, branch, factor = from_cube(model, jnp.asarray(spread, p.dtype))
    k = batched.encode(tuple(p[axis] + q[0] for axis, q in enumerate(momentum)))
    q = batched.encode(tuple(q[1] for q in momentum))
    vertex = batched.vertex(k, q, batched.add(k, q), None if branch is None else branch[1])
    phonon = jnp.abs(batched.phonon(momentum, branch)).mean()
    size = jnp.abs(vertex) if model.orbitals == 1 else matrices.size(vertex)
    energy_scale = jnp.maximum(jnp.abs(threshold), jnp.abs(bare)) + phonon
    return Survey(threshold, jnp.mean(size * factor[1]), energy_scale, bare)
