"""The inner times integrated exactly, by inverting the Laplace transform on a contour.

The sweep with weights 1/(z + E) is the transform F(z), and the time integral is
∮ dz exp(zτ) F(z) / 2πi. The contour is the parabola z = origin + iy - y²/(4 focus). Through
the saddle point the integrand is a bell with hardly any phase, so nothing cancels and a few
nodes resolve it, even at the pole of order n - 1 that equal energies make.

The nodes are equally spaced in the logistic function of y, from a given offset. Averaged over
a uniform offset the rule is exact with any number of nodes: it has no truncation or
discretisation error, and what scatter it has is part of the statistical error.
Parabolic contours are those of Weideman and Trefethen (Math. Comp. 76, 1341, 2007).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate import orbitals
from polaron_jax.evaluate.graph import Graph
from polaron_jax.evaluate.rows import minima
from polaron_jax.evaluate.sweep import sweep_resolvent
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import sincos_turns

# The bell is √poles / τ wide, and a logistic distribution of this scale just covers it.
_NODE_SPREAD = 0.7


class Contour(NamedTuple):
    gap: Array  # from the rightmost pole, at minus the threshold, to the origin
    focus: Array
    width: Array  # of the nodes' logistic distribution in y


def through_saddle(gap: Array, poles: Array, tau: Array) -> Contour:
    """The contour for a transform that looks, from its saddle, like a pole of order `poles`."""
    return Contour(gap, poles / tau, _NODE_SPREAD * poles**0.5 / tau)


def invert(
    graph: Graph,
    energy: Array,
    vertex: Array,
    tau: Array,
    contour: Contour,
    offset: Array,
    nodes: int,
    gain: Array,
) -> Array:
    """The time integrals (tau, batch), over `width * exp(gap * tau) / gain ** (order - 1)`.

    Energies count from the threshold. `offset` (batch,) lies strictly between 0 and 1.
    """
    # Should an energy lie below the threshold after all, its contour moves to enclose it.
    matrix = energy.shape[:-2]
    levels = lax.stop_gradient(jnp.diagonal(energy).real.min(-1) if matrix else energy)
    lowest = minima(levels, [np.arange(1, len(levels))])[0]
    shift = stored(lambda: jnp.maximum(0, -lowest - contour.gap / 2))
    times = tau.reshape(-1, *(1,) * len(matrix), 1)

    def add_node(total: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        below, above = node + offset, (nodes - 1 - node) + (1 - offset)
        y = stored(lambda: contour.width * jnp.log(below / above))
        x = shift - y * y / (4 * contour.focus)
        if matrix:
            z = lax.complex(contour.gap + x, y)
            (value,) = orbitals.sweep_resolvent(graph, energy, vertex, z, gain)
        else:
            (value,) = sweep_resolvent(graph, energy, vertex, contour.gap + x, y, gain)
        slope = y / (2 * contour.focus)  # dz = i (1 + i slope) dy
        spacing = nodes / (2 * math.pi * below * above)
        real = (spacing * (value.real - slope * value.imag))[None]
        imaginary = (spacing * (value.imag + slope * value.real))[None]
        sine, cosine = sincos_turns(times * y[None] / (2 * math.pi))
        size = jnp.exp(times * x[None])
        return (
            total[0] + size * (real * cosine - imaginary * sine),
            total[1] + size * (real * sine + imaginary * cosine),
        ), None

    zero = jnp.zeros((len(tau), *matrix, len(offset)), tau.dtype)
    total, _ = lax.scan(add_node, (zero, zero), jnp.arange(nodes, dtype=tau.dtype))
    return lax.complex(*total)
