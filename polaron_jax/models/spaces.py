"""Momentum spaces, each as a map from the unit cube that carries the measure of one line."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Shaped

from polaron_jax.xla.trigonometry import sincos_turns

Components = tuple[Array, ...]
SOME_MOMENTA = np.sqrt(
    np.array([[0.5, 2, 3], [5, 7, 11], [13, 17, 23]])
)  # at which no symmetry holds


@dataclass(frozen=True)
class BrillouinZone:
    """The whole zone, or the momenta of a periodic lattice with `sites` sites per axis."""

    sites: Any  # one number, one for each axis, or None
    is_periodic = True
    units = None

    def density(self, momentum: Components) -> Any:
        """Of the points, over that of uniform ones."""
        return 1.0

    def natural(self, momentum: Components) -> Components:
        """A measure of the momentum that is of order one: here its sine."""
        return tuple(sincos_turns(q / (2 * math.pi))[0] for q in momentum)

    def even(self) -> "BrillouinZone":
        """Without favouring any peak."""
        return BrillouinZone(self.sites)

    def from_cube(self, point: Components) -> tuple[Components, Array]:
        """The momentum at `point`, and the square root of the measure's Jacobian."""
        if self.sites is not None:
            sites = np.broadcast_to(self.sites, len(point)).tolist()
            point = tuple(jnp.floor(x * n) / n for x, n in zip(point, sites, strict=True))
        # The cut of the cube lies on q = 0, where an acoustic branch has its kink.
        momentum = tuple(2 * math.pi * jnp.where(x > 0.5, x - 1, x) for x in point)
        return momentum, jnp.ones_like(point[0])


@dataclass(frozen=True)
class FocusedZone(BrillouinZone):
    """The whole zone, with its points drawn towards the peaks of a vertex.

    Each peak has an equal share of the cube. There, the surface at the distance s from the middle
    goes to that at π (sinh(steepness × s) / sinh(steepness))^power from the peak, in the maximum
    norm. Below `nearest` the power law of a singular peak is continued, and not evaluated.
    """

    centres: Shaped[Array, "peaks dim"]
    steepness: Shaped[Array, "peaks"]  # like the rest
    power: Array
    nearest: Array

    def from_cube(self, point: Components) -> tuple[Components, Array]:
        peaks = len(self.centres)
        which = jnp.minimum(jnp.floor(point[0] * peaks), peaks - 1)

        def chosen(values: Array) -> Array:
            return reduce(jnp.add, (jnp.where(which == i, x, 0) for i, x in enumerate(values)))

        offsets = [2 * x - 1 for x in (point[0] * peaks - which, *point[1:])]
        offsets[0] = jnp.where(offsets[0] == 0, jnp.finfo(which.dtype).eps, offsets[0])
        s, steepness = reduce(jnp.maximum, map(jnp.abs, offsets)), chosen(self.steepness)
        radius = math.pi * (jnp.sinh(steepness * s) / jnp.sinh(steepness)) ** chosen(self.power)
        radius = jnp.maximum(radius, chosen(self.nearest))
        pairs = zip(self.centres.T, offsets, strict=True)
        momentum = tuple(_moved(chosen(centre), radius * (y / s)) for centre, y in pairs)
        return momentum, self.density(momentum) ** -0.5

    def distances(self, momentum: Components) -> list[Array]:
        return [
            reduce(jnp.maximum, (_distance(q, c) for q, c in zip(momentum, centre, strict=True)))
            for centre in self.centres
        ]

    def density(self, momentum: Components) -> Array:
        total: Any = 0
        shapes = zip(
            self.distances(momentum), self.steepness, self.power, self.nearest, strict=True
        )
        for distance, steepness, power, nearest in shapes:
            r = jnp.maximum(distance, nearest / 2) / math.pi
            sinh = jnp.sinh(steepness) * r ** (1 / power)
            s = jnp.arcsinh(sinh) / steepness
            slope = r * power * steepness * jnp.sqrt(1 + sinh * sinh) / sinh
            total += (s / r) ** (len(momentum) - 1) / slope
        return total / len(self.centres)


def excess_of_period(dtype: np.dtype) -> float:
    """By how much 2π in this precision exceeds 2π: a strip that a plain fold would count twice."""
    return float(np.asarray(2 * math.pi, dtype)) - 2 * math.pi


def _moved(centre: Array, offset: Array) -> Array:
    """Their sum, folded into the zone before it is rounded."""
    side, excess = jnp.sign(centre + offset), excess_of_period(offset.dtype)
    is_outside = side * (centre - side * math.pi + offset) > -excess / 2
    opposite = lax.optimization_barrier(centre - side * 2 * math.pi)
    return jnp.where(
        is_outside, opposite + lax.optimization_barrier(offset + side * excess), centre + offset
    )


def _distance(q: Array, centre: Array) -> Array:
    around = (math.pi - jnp.abs(q)) + (math.pi - jnp.abs(centre))
    is_across = jnp.abs(q - centre) > math.pi
    return jnp.abs(jnp.where(is_across, around - excess_of_period(q.dtype), q - centre))


def folded(q: Array) -> Array:
    """From within one period of the zone into it, without rounding what is inside."""
    return jnp.where(jnp.abs(q) > math.pi, q - 2 * math.pi * jnp.sign(q), q)


@dataclass(frozen=True)
class Continuum:
    """All of three-dimensional space, in spherical coordinates with |q| = 1.5 x / (1 - x).

    The q² of the volume element cancels a 1/q² of the vertices, and the map's own q² cancels
    the propagator's tail, so that a line's weight is bounded at both ends.
    """

    units: Array | None = None  # on each axis, the momentum whose energy is half a phonon's
    is_periodic = False
    sites = None

    def even(self) -> "Continuum":
        return self

    def natural(self, momentum: Components) -> Components:
        if self.units is None:
            return momentum
        return tuple(q / unit for q, unit in zip(momentum, self.units, strict=True))

    def from_cube(self, point: Components) -> tuple[Components, Array]:
        radial, polar, azimuth = point
        scale = 1.5
        radius = scale * radial / (1 - radial)
        across = 2 * radius * jnp.sqrt(polar * (1 - polar))
        sine, cosine = sincos_turns(azimuth)
        momentum = (radius * (2 * polar - 1), across * cosine, across * sine)
        factor = radius / (1 - radial) * math.sqrt(scale / (2 * math.pi**2))
        if self.units is None:
            return momentum, factor
        x, y, z = self.units
        return (momentum[0] * x, momentum[1] * y, momentum[2] * z), factor * jnp.sqrt(x * y * z)


Space = BrillouinZone | Continuum
