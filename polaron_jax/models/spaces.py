"""Momentum spaces, each as a map from the unit cube that carries the measure of one line."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from polaron_jax.models.trigonometry import sincos_turns

Components = tuple[Array, ...]


@dataclass(frozen=True)
class BrillouinZone:
    """The whole zone, or the momenta of a periodic lattice with `sites` sites per axis."""

    sites: int | None

    def from_cube(self, point: Components) -> tuple[Components, Array]:
        """The momentum at `point`, and the square root of the measure's Jacobian."""
        if self.sites is not None:
            point = tuple(jnp.floor(x * self.sites) / self.sites for x in point)
        # The cut of the cube lies on q = 0, where an acoustic branch has its kink.
        momentum = tuple(2 * math.pi * jnp.where(x > 0.5, x - 1, x) for x in point)
        return momentum, jnp.ones_like(point[0])


@dataclass(frozen=True)
class Continuum:
    """All of three-dimensional space, in spherical coordinates with |q| = 1.5 x / (1 - x).

    The q² of the volume element cancels a 1/q² of the vertices, and the map's own q² cancels
    the propagator's tail, so that a line's weight is bounded at both ends.
    """

    def from_cube(self, point: Components) -> tuple[Components, Array]:
        radial, polar, azimuth = point
        scale = 1.5
        radius = scale * radial / (1 - radial)
        across = 2 * radius * jnp.sqrt(polar * (1 - polar))
        sine, cosine = sincos_turns(azimuth)
        momentum = (radius * (2 * polar - 1), across * cosine, across * sine)
        return momentum, radius / (1 - radial) * math.sqrt(scale / (2 * math.pi**2))
