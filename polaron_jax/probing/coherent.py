"""An upper bound on the polaron's energy, from an electron in a coherent cloud of phonons.

The electron has the amplitude φ(k), and mode q is displaced by f(q) = -ρ(q) / ω(q), where
ρ(q) = ∫ φ*(k + q) V(k, q) φ(k). That is Landau and Pekar's state. On a lattice it is then
projected onto the momentum p, as Toyozawa did. The descent starts from an electron on one site,
so it finds a self-trapped polaron even where a barrier hides it from the free electron.

`localisation` finds that minimum better, but needs a smooth vertex and the host. Every polaron is
checked against this bound, so it must take any model, under `jit` too.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Shaped

from polaron_jax.arrays import Scalar
from polaron_jax.models.base import Model, coordinates_per_line, from_cube
from polaron_jax.models.cells import FINE_GRID
from polaron_jax.models.scalar import Confined
from polaron_jax.models.spaces import folded

# The sites that the electron may reach on an axis. `FINE_GRID` integrates its density exactly.
_REACH = {1: 12, 2: 3, 3: 2}
_STEPS = 80
_SHIFT = 0.382  # of a cell, for a second grid that tests the first
_LEAST_OVERLAP = 1e-3  # with the momentum p, below which the projection is only rounding
_RADII, _ANGLES = 64, 8  # of the quadrature in the continuum
TRAPPED_PHONONS = 2  # a state with fewer is not self-trapped
_CROWDED = 30  # times the uniform density of momenta
_ROUNDING = 200  # times the precision and the size of the terms


class Cloud(NamedTuple):
    """The coherent state's phonons, on the cells of a grid over one line's unit cube."""

    points: Shaped[Array, "coordinates cells"]
    widths: Shaped[Array, "coordinates"]  # of a cell
    phonons: Shaped[Array, "cells"]
    displacement: Shaped[Array, "cells"]  # |f|


class Coherent(NamedTuple):
    bound: Scalar  # E(p) lies below this; infinite where the state says nothing about p
    energy: Array  # before the projection
    binding: Array  # the energy stored in its phonons
    phonons: Array
    cloud: Cloud


def coherent_state(model: Model, p: Array) -> Coherent:
    model, p = lax.stop_gradient((model, p))
    if model.sketch():  # too costly for these grids; its bound is the adiabatic polaron's energy
        one, rows = jnp.ones(1, p.dtype), coordinates_per_line(model)
        cloud = Cloud(jnp.full((rows, 1), 0.5, p.dtype), jnp.zeros(rows, p.dtype), one, one)
        return Coherent(jnp.inf * one[0], jnp.inf * one[0], 0 * one[0], 0 * one[0], cloud)
    if model.orbitals > 1:
        return _in_best_orbital(model, p)
    if model.space.is_periodic:
        return _on_lattice(model, p, model.space.sites)
    return _in_continuum(model, p)


def _in_best_orbital(model: Model, p: Array) -> Coherent:
    """The electron keeps to one orbital, or to the mixture that is lowest at p."""
    lowest = jnp.linalg.eigh(model.electron(p))[1][:, :1].T
    mixtures = jnp.concatenate([jnp.eye(model.orbitals, dtype=lowest.dtype), lowest])
    states = lax.map(lambda mixture: coherent_state(Confined(model, mixture), p), mixtures)
    best = jax.tree.map(lambda leaf: leaf[states.energy.argmin()], states)
    return best._replace(bound=states.bound.min())


def _descend(energy: Callable[[Array], Array], start: Array, optimiser: Any) -> Array:
    def step(_: Array, carry: Any) -> Any:
        parameters, state = carry
        update, state = optimiser.update(jax.grad(energy)(parameters), state)
        return optax.apply_updates(parameters, update), state

    return lax.fori_loop(0, _STEPS, step, (start, optimiser.init(start)))[0]


def _finite(values: Array) -> Array:
    """Leaves out a mode at which a function is singular, which can only raise the bound."""
    return jnp.where(jnp.isfinite(values), values, 0)


def _displacement(density: Array, phonon: Array) -> Array:
    return jnp.where(phonon > 0, -density / jnp.where(phonon > 0, phonon, 1), 0)


def _binding(density: Array, phonon: Array) -> Array:
    """What each mode gains by its displacement."""
    return -(density.conj() * _displacement(density, phonon)).real


class _Zone:
    """A model's functions on a grid: phonons at q, and the electron at p + q."""

    def __init__(self, model: Model, p: Array, size: int) -> None:
        self.model, self.size, self.shape = model, size, (size,) * model.dim
        self.cells = np.array(list(np.ndindex(self.shape)))
        self.sites = (self.cells + size // 2) % size - size // 2
        self.q = jnp.asarray(2 * math.pi / size * self.sites, p.dtype)
        self.k = p[None] + self.q
        self.electron = jax.vmap(model.electron)(self.k)
        sums = (self.cells[:, None] + self.cells[None]) % size
        self.sum = np.ravel_multi_index(tuple(np.moveaxis(sums, -1, 0)), self.shape)

    def modes(self, shift: float) -> tuple[Array, Array]:
        """The energies (branches, q) and vertices (branches, q, k), on a grid moved by `shift`."""
        q = self.q + 2 * math.pi / self.size * shift
        phonon = jax.vmap(self.model.phonon, out_axes=-1)(q)
        over_k = jax.vmap(self.model.vertex, (0, None), -1)
        vertex = jax.vmap(over_k, (None, 0), -2)(self.k, q)
        is_even = self.model.space.density(tuple(folded(q).T)) < _CROWDED  # type: ignore[union-attr]
        vertex *= jnp.reshape(
            is_even, (1,) * (vertex.ndim - 2) + (-1, 1)
        )  # no grid integrates a peak
        return _finite(phonon).reshape(-1, len(q)), _finite(vertex).reshape(-1, len(q), len(q))

    def wave(self, amplitudes: Array, shift: float = 0.0) -> Array:
        """φ(k), with a mean square of one, from real and imaginary amplitudes on the sites."""
        phases = np.exp(-2j * math.pi / self.size * shift * self.sites.sum(1))
        on_sites = lax.complex(*amplitudes) / jnp.sqrt((amplitudes**2).sum())
        return self.transform(on_sites * phases.astype(on_sites.dtype))

    def transform(self, values: Array, inverse: bool = False) -> Array:
        return (jnp.fft.ifftn if inverse else jnp.fft.fftn)(values.reshape(self.shape)).ravel()

    def density(self, after: Array, vertex: Array, before: Array) -> Array:
        """The mean over k of after*(k + q) V(k, q) before(k), with shape (branches, q)."""
        # Each q reads a copy of its own, so that a GPU sums the gradient in a fixed order.
        copies, rows = jnp.broadcast_to(after.conj(), self.sum.shape), np.arange(len(after))
        shifted = copies.at[rows[:, None], self.sum].get(unique_indices=True)
        return (vertex * (shifted * before[None])[None]).mean(-1)


def _on_lattice(model: Model, p: Array, sites: int | None) -> Coherent:
    whole = sites is not None and sites <= FINE_GRID[model.dim]  # the grid is the lattice itself
    zone = _Zone(model, p, sites if whole and sites else FINE_GRID[model.dim])
    phonon, vertex = zone.modes(0.0)
    allowed = whole | (np.abs(zone.sites).max(1) <= _REACH[model.dim])
    electron = zone.electron - zone.electron.mean()

    def energy(amplitudes: Array) -> Array:
        wave = zone.wave(jnp.where(allowed[None], amplitudes, 0))
        binding = _binding(zone.density(wave, vertex, wave), phonon).sum(0)
        return ((wave * wave.conj()).real * electron - binding).mean()

    # Uneven tails let the electron settle on a bond, or take a momentum, if it prefers to.
    tails = np.random.default_rng(0).normal(size=(2, len(allowed))) / 2
    start = np.where(zone.sites.any(1), tails * np.exp(-2 * np.abs(zone.sites).sum(1)), [[1], [0]])
    # Steps shorter than the inverse of the whole range of energies cannot cross the barrier.
    deepest = _binding(jnp.abs(vertex).max(-1), phonon).sum(0).mean()
    rate = 1 / jnp.maximum(jnp.ptp(electron) + 2 * deepest, jnp.finfo(p.dtype).tiny)
    best = _descend(energy, jnp.asarray(start, p.dtype), optax.sgd(rate / 2, momentum=0.5))
    best = jnp.where(allowed[None], best, 0)

    wave = zone.wave(best)
    density = zone.density(wave, vertex, wave)
    displacement = _displacement(density, phonon)
    binding = _binding(density, phonon).sum(0).mean()
    margin = _ROUNDING * jnp.finfo(p.dtype).eps * (jnp.abs(zone.electron).max() + binding)
    if not whole:
        other_phonon, other_vertex = zone.modes(_SHIFT)
        other = zone.density(zone.wave(best, _SHIFT), other_vertex, wave)
        margin += 2 * jnp.abs(_binding(other, other_phonon).sum(0).mean() - binding)
    bound = _project(zone, wave, displacement, phonon, vertex) + margin

    points = np.tile(zone.cells.T / zone.size, model.branches)
    widths = np.full(model.dim, 1 / zone.size)
    if sites is not None:  # a lattice's momentum lies at the lower corner of its cell
        points = points + 0.5 / sites
    if model.branches > 1:
        branch = np.repeat(np.arange(model.branches) + 0.5, len(zone.q)) / model.branches
        points, widths = np.vstack([points, branch]), np.r_[widths, 0]
    size = jnp.abs(displacement).ravel()
    cloud = Cloud(
        jnp.asarray(points, p.dtype), jnp.asarray(widths, p.dtype), size**2 / len(zone.q), size
    )
    return Coherent(bound, energy(best) + zone.electron.mean(), binding, cloud.phonons.sum(), cloud)


def _project(zone: _Zone, wave: Array, displacement: Array, phonon: Array, vertex: Array) -> Array:
    """The energy of the state's part with total momentum p."""
    occupation = jnp.abs(displacement) ** 2
    # The phonons are independent, so their total momentum has a compound Poisson distribution.
    exponent = zone.transform(occupation.sum(0)) / len(zone.q)
    total = zone.transform(jnp.exp(exponent - exponent[0]), inverse=True).real
    probability = jnp.abs(wave) ** 2
    overlap = (total * probability).sum()
    kinetic = (total * probability * zone.electron).sum()
    with_one_more = (probability[zone.sum] * total[None]).sum(1)
    elastic = ((phonon * occupation).sum(0) * with_one_more).mean()
    coupling = 2 * (displacement.conj() * zone.density(wave, vertex, total * wave)).real.sum()
    return jnp.where(overlap > _LEAST_OVERLAP, (kinetic + elastic + coupling) / overlap, jnp.inf)


def _in_continuum(model: Model, p: Array) -> Coherent:
    """A Gaussian electron at rest, for a parabolic band and a vertex that depends on q alone."""
    counts = np.array([_RADII, _ANGLES, _ANGLES] + [model.branches] * (model.branches > 1))
    points = jnp.asarray((np.array(list(np.ndindex(*counts))) + 0.5).T / counts[:, None], p.dtype)
    batched = model.batched()
    q, branch, factor = from_cube(model, points, evenly=True)
    phonon = batched.phonon(q, branch)[0]
    encoded = batched.encode(q)
    vertex = jnp.abs(batched.vertex(encoded, encoded, encoded, branch))[0]
    measure = factor[0] ** 2 / points.shape[1]
    corners = np.array(list(itertools.product((-1, 1), repeat=3)), p.dtype)

    def density(log_spread: Array) -> Array:
        squares = jnp.concatenate(q) ** 2 * jnp.exp(-2 * log_spread)[:, None]
        return vertex * jnp.exp(-squares.sum(0) / 8)

    def energy(log_spread: Array) -> Array:
        kinetic = jax.vmap(model.electron)(corners * jnp.exp(log_spread)[None]).mean()
        return kinetic - (measure * _binding(density(log_spread), phonon)).sum()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, _STEPS))
    units = model.space.units
    best = _descend(energy, jnp.zeros(3, p.dtype) if units is None else jnp.log(units), optimiser)
    size = jnp.abs(_displacement(density(best), phonon))
    cloud = Cloud(points, jnp.asarray(1 / counts, p.dtype), measure * size**2, size)
    # Setting the whole state in motion costs at most the bare electron's kinetic energy.
    boost = model.electron(p) - model.electron(0 * p)
    binding = (cloud.phonons * phonon).sum()
    return Coherent(energy(best) + boost, energy(best), binding, cloud.phonons.sum(), cloud)
