"""Collisions between carriers near the band's edge and the states one phonon above.

A round draws a pool of final states and sorts it by energy. Each carrier picks the energy that it
gains, from odds that the warm-up learns, and then a state of the pool there. The energy is
conserved within a narrow Gaussian, and within one twice as wide, whose difference is measured.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Shaped

from polaron_jax.arrays import Numbers, Scalar
from polaron_jax.failures import Failure
from polaron_jax.methods.boltzmann.absorption import Directed, absorptions
from polaron_jax.models.base import Model
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.base import Sampler, Task, Tuning
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.flow import matmul
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.histogram import histogram
from polaron_jax.xla.matrices import eigensystems

GAINS = 256  # bins of the energy that a collision brings
BAND_CLASSES = 3  # the bands above share the last one's functions
_EVEN_SHARE = 0.05  # of the odds of the gains, which learning leaves alone


class Draws(NamedTuple):
    """Odds for the boxes."""

    ends: Numbers  # their running sum
    share: Numbers  # of the zone, that one draw from each stands for


class Start(NamedTuple):
    centre: Float[Numbers, "boxes dim"]
    side: Numbers
    carriers: Draws
    pool: Draws
    valleys: Float[Numbers, "valleys dim"]
    steps: Float[Any, "dim dim"]  # the lattice vectors
    edge: Scalar  # the band's minimum
    temperature: Scalar
    width: Scalar  # of the narrow Gaussian
    gains: Float[Numbers, "GAINS+1"]  # the bins' ends
    nodes: Numbers  # the energies at which the basis's hats peak
    directed: Directed | None = None  # a crystal's vertex


class States(NamedTuple):
    """The first axis runs over the states."""

    k: Array
    band: Array
    energy: Array  # above the edge
    vector: Shaped[Array, "states orbitals"]
    velocity: Shaped[Array, "states dim"]  # Cartesian
    share: Array  # of the zone


def _states(model: Model, start: Start, draws: Draws, u: Array) -> States:
    """All bands (momenta, bands, ...), from the uniform numbers (1 + dim, momenta)."""
    count, size = u.shape[1], model.orbitals
    box = jnp.minimum(
        jnp.searchsorted(draws.ends, (jnp.arange(count, dtype=u.dtype) + u[0]) / count),
        len(draws.ends) - 1,
    )
    k = stored(lambda: start.centre[box] + start.side[box, None] * (u[1:].T - 0.5))

    def with_slope(k: Array, axis: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda k: model.electron(k).reshape(size, size), (k,), (axis,))

    along_axes = jax.vmap(with_slope, (None, 0), (None, 0))
    matrix, slopes = stored(lambda: jax.vmap(along_axes, (0, None))(k, start.steps.T))
    energy, vectors = (
        stored(lambda: eigensystems(matrix))
        if size > 1
        else (matrix[..., 0].real, jnp.ones_like(matrix))
    )
    velocity = jnp.einsum(
        "kan,kiab,kbn->kni", vectors.conj(), slopes, vectors, precision="highest"
    ).real
    return States(
        jnp.broadcast_to(k[:, None], velocity.shape),
        jnp.broadcast_to(jnp.arange(size), energy.shape),
        energy - start.edge,
        vectors.mT,
        velocity,
        jnp.broadcast_to(draws.share[box, None] / count, energy.shape),
    )


def _hats(start: Start, energy: Array) -> Array:
    """(states, nodes)"""
    place = jnp.interp(energy, start.nodes, jnp.arange(len(start.nodes), dtype=energy.dtype))
    return jnp.maximum(1 - jnp.abs(place[:, None] - jnp.arange(len(start.nodes))[None]), 0)


def _basis(start: Start, states: States) -> Array:
    """(states, functions): a hat, times a band's velocity or the momentum from the valley."""
    classes = min(states.vector.shape[1], BAND_CLASSES)
    arrows = [
        states.velocity * (jnp.minimum(states.band, classes - 1) == x)[:, None]
        for x in range(classes)
    ]
    if len(start.valleys):
        apart = states.k[:, None] - start.valleys[None]
        nearest = jnp.cos(apart).sum(-1).argmax(1)
        arrows.append(jnp.sin(states.k - start.valleys[nearest]))
    else:
        arrows.append(states.k)
    values = _hats(start, states.energy)[:, :, None] * jnp.concatenate(arrows, 1)[:, None]
    return stored(lambda: values.reshape(len(values), -1))


def _one_band_each(start: Start, states: States, u: Array) -> States:
    odds = jnp.exp((states.energy[:, :1] - states.energy) / (2 * start.temperature))
    odds = odds / odds.sum(1, keepdims=True)
    band = (odds.cumsum(1)[:, :-1] < u[:, None]).sum(1)
    states = states._replace(share=states.share / jnp.maximum(odds, 1e-30))
    return jax.tree.map(lambda x: x[jnp.arange(len(u)), band], states)


def _partners(
    start: Start, odds: Array, carriers: States, pool: States, u: Array
) -> tuple[States, Array]:
    """And the bins of their gains."""
    pool = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), pool)
    rising = jnp.argsort(pool.energy)
    gain = jnp.minimum(jnp.searchsorted(odds.cumsum(), u[0]), GAINS - 1)
    first, end = (
        jnp.searchsorted(pool.energy[rising], carriers.energy + start.gains[gain + x])
        for x in (0, 1)
    )
    chosen = rising[
        jnp.minimum(first + (u[1] * (end - first)).astype(first.dtype), len(rising) - 1)
    ]
    partners = jax.tree.map(lambda x: x[chosen], pool)
    return partners._replace(share=partners.share * (end - first) / odds[gain]), gain


def _rates(model: Hamiltonian, start: Start, lower: States, upper: States, ends: int) -> Array:
    """(widths, collisions, branches), in a form that keeps detailed balance off the shell too."""
    k, before = (x[::ends] for x in (lower.k, lower.vector))
    q, after = stored(
        lambda: [x.reshape(len(k), ends, -1) for x in (upper.k - lower.k, upper.vector)]
    )
    absorb = start.directed.absorptions if start.directed else absorptions
    found = stored(lambda: absorb(model.source if start.directed else model, k, before, q, after))
    phonon, amplitude = (x.reshape(len(lower.k), -1) for x in found)
    has_energy, ratio = phonon > 0, jnp.where(phonon > 0, phonon, 1) / start.temperature
    thermal = jnp.exp(
        -((lower.energy + upper.energy)[:, None] / start.temperature + ratio) / 2
    ) / -jnp.expm1(-ratio)
    weight = jnp.where(has_energy, (amplitude.real**2 + amplitude.imag**2) * thermal, 0)
    weight = math.sqrt(2 * math.pi) * weight * (lower.share * upper.share)[:, None]
    miss = (upper.energy - lower.energy)[:, None] - phonon
    return jnp.stack(
        [weight * jnp.exp(-((miss / x) ** 2) / 2) / x for x in (start.width, 2 * start.width)]
    )


@dataclass(frozen=True)
class CollisionSampler(Sampler):
    ends: int  # collisions of each carrier that collides; a crystal's vertex is then shared
    gains_by_optimising = False

    def rounds_per_block(self, task: Task) -> int:
        return 1

    def warm_up_rounds(self, training: int) -> int:
        return 1

    def first_tuning(self, task: Task) -> Tuning:
        """Its settings are the odds of the gains."""
        return Tuning((), None, jnp.zeros(()), jnp.full(GAINS, 1 / GAINS, task.p.dtype))

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        model, start, dim = task.model, task.start, task.model.dim
        u = uniforms(
            fold_in(task.key, round, stream), jnp.uint32(0), (2, dim + 3, self.lanes), task.p.dtype
        )
        odds = jax.tree.map(lambda *x: jnp.stack(x), start.carriers, start.pool)
        both = jax.lax.map(lambda x: _states(model, start, *x), (odds, u[:, : dim + 1]))
        everyone, pool = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        carriers = stored(lambda: _one_band_each(start, everyone, u[0, -1]))
        colliding = self.ends * jnp.arange(self.lanes // self.ends) + (
            self.ends * u[0, -2, 0]
        ).astype(int)
        lower = stored(lambda: jax.tree.map(lambda x: x[colliding.repeat(self.ends)], carriers))
        upper, gain = stored(lambda: _partners(start, tuning.settings, lower, pool, u[1, -2:]))
        by_branch = stored(lambda: _rates(model, start, lower, upper, self.ends))
        narrow, wide = by_branch.sum(-1)
        before, after = _basis(start, lower), _basis(start, upper)
        occupied = carriers.share * jnp.exp(-carriers.energy / start.temperature)
        turn = ((upper.velocity - lower.velocity) ** 2).sum(1)
        felt = _hats(start, lower.energy) + _hats(start, upper.energy)

        def gram(weights: Array, values: Array) -> Array:
            return matmul(values.T * weights[None], values)

        # In the relaxation-time approximation, what a collision scatters in is forgotten.
        forgetful = gram(narrow, before) + gram(narrow, after)
        sums = {
            "value": jnp.stack(
                [gram(narrow, after - before), gram(wide, after - before), forgetful]
            ),
            "drive": matmul(_basis(start, carriers).T * occupied[None], carriers.velocity),
            "carriers": matmul(occupied, _hats(start, carriers.energy)),
            "speed": matmul(occupied, jnp.linalg.norm(carriers.velocity, axis=1)),
            "collisions": matmul(narrow, felt),
            "branches": matmul(turn, by_branch[0]),
            "gains": histogram(gain, (narrow + wide / 2) * turn, GAINS),
        }
        return state, sums, ()

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        """Between the bins' sums and their roots, which suit a narrow and a broad spectrum."""
        smooth = jnp.convolve(sums["gains"], jnp.array([1.0, 2, 1], sums["gains"].dtype), "same")
        odds = (smooth / (smooth.max() + 1e-37) + 1e-12) ** 0.7
        return tuning._replace(settings=(1 - _EVEN_SHARE) * odds / odds.sum() + _EVEN_SHARE / GAINS)

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """The replicas are the streams' sums as they are, which `solve` takes."""
        is_finite = all(xp.isfinite(x).all() for x in totals.sums.values())
        return Estimate(None, None, totals.sums, {Failure.NOT_FINITE: not is_finite})
