"""The weight |V|² of the states with one phonon line, in even bins of their energy."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from polaron_jax.arrays import Numbers
from polaron_jax.failures import Failure
from polaron_jax.models.base import coordinates_per_line
from polaron_jax.probing.one_phonon import states_at
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.base import Sampler, Task, Tuning
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.histogram import histogram
from polaron_jax.xla.matrices import eigensystems


class Start(NamedTuple):
    energies: Float[Numbers, "bands"]  # at p
    vectors: Float[Numbers, "orbitals bands"]
    spacing: Any  # of the bins, which lie on both sides of each band's energy
    points: Float[Numbers, "coordinates lanes"]  # an even set, which each round shifts at random


@dataclass(frozen=True)
class LineSampler(Sampler):
    bins: int
    gains_by_optimising = False

    def rounds_per_block(self, task: Task) -> int:
        return 1

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        model, start, key = task.model, task.start, fold_in(task.key, round, stream)
        shift = uniforms(key, jnp.uint32(0), (coordinates_per_line(model), 1), task.p.dtype)
        points = jnp.clip((start.points + shift) % 1, 1e-6, 1 - 1e-6)
        found = stored(lambda: states_at(model, task.p, points))
        levels, vertex = found.electron[..., 0].real, found.vertex
        if model.orbitals > 1:
            levels, vectors = eigensystems(found.electron)
            vertex = jnp.einsum(
                "qam,qab,bn->qmn", vectors.conj(), vertex, start.vectors, precision="highest"
            )
        weight = (vertex.real**2 + vertex.imag**2) / self.lanes
        gap = (levels + found.phonon[:, None])[..., None] - start.energies[None, None]
        # Each line is shared between its two nearest bins, which keeps its mean.
        place = gap / start.spacing + (self.bins - 1) / 2
        is_near = (place >= 0) & (place < self.bins - 1)
        below, band = (
            jnp.floor(jnp.where(is_near, place, 0)),
            jnp.arange(model.orbitals)[None, None],
        )
        near, upper = jnp.where(is_near, weight, 0), jnp.where(is_near, place - below, 0)
        index = band * self.bins + below.astype(int)
        bins = histogram(
            jnp.stack([index, index + 1]),
            jnp.stack([near * (1 - upper), near * upper]),
            model.orbitals * self.bins,
        ).reshape(model.orbitals, -1)
        # A far line only shifts the band, and takes some of its weight.
        inverse = jnp.where(is_near, 0, 1 / jnp.where(is_near, 1, gap))
        far = jnp.stack([(weight * inverse**power).sum((0, 1)) for power in (1, 2)], 1)
        return state, {"value": jnp.concatenate([bins, far], 1)}, ()

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """(bands, bins + 2), ending in the far lines' Σ |V|²/Δ and Σ |V|²/Δ²."""
        replicas = totals.sums["value"] / totals.rounds
        return Estimate(
            replicas.mean(0), None, replicas, {Failure.NOT_FINITE: ~xp.isfinite(replicas).all()}
        )
