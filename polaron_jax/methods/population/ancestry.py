"""A diagram's weight with its derivatives, multiplied up along a walker's ancestry.

The guide drops out of a whole diagram, so only its vertices and segments are differentiated.
That is the Hellmann-Feynman theorem: each derivative of the energy is a ratio of these sums.

A weight is a row vector in the orbitals, which `factors` multiply from the right. XLA vectorises no
complex product, so its shape is (lags, parts, orbitals, walkers), with a real and maybe an
imaginary part. A *history* is a stack of a jet's first entries: as many as are wanted.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate.rows import fold
from polaron_jax.xla.fusion import stored


class Jet(NamedTuple):
    """A weight, and its derivatives by the quantities named. Those not wanted are None."""

    value: Any
    time: Any  # E_T; this is the diagram's length in imaginary time
    bare: Any = None  # E_T in the segments without phonons alone
    phonons: Any = None  # minus a shift of every phonon's energy
    slope: Any = None  # a step along the band: p by `direction`, and E_T by `velocity`
    curvature: Any = None  # the same, twice
    cross: Any = None  # the same, and E_T
    response: Any = None  # zero, but a JAX tangent of it is the weight's own tangent


class Factor(NamedTuple):
    """A matrix (orbitals, orbitals, walkers), and its derivatives as in a `Jet`. None is zero."""

    value: Array
    slope: Array | None = None
    curvature: Array | None = None
    response: Any = None


def _times(weight: Array, matrix: Array | None) -> Any:
    if matrix is None:
        return 0

    def product(weight: Array, matrix: Array) -> Array:
        terms = (weight[:, :, j, None] * row[None, None] for j, row in enumerate(matrix))
        return reduce(jnp.add, terms)

    real, imaginary = (matrix.real, matrix.imag) if jnp.iscomplexobj(matrix) else (matrix, None)

    def whole() -> Array:
        if imaginary is None:
            return product(weight, real)
        signs = np.array([-1, 1], weight.dtype).reshape(1, 2, 1, 1)
        return product(weight, real) + signs * product(weight[:, ::-1], imaginary)

    return whole() if weight.shape[1:3] == (1, 1) else stored(whole)


def through_segment(jet: Jet, segment: Factor, count: Array) -> Jet:
    """`segment` is G = 1 / (E(S) - E_T) with the derivatives of E(S) - E_T; S has `count` lines.

    A derivative of G is G times one of those times G, so each entry needs only the lower ones.
    """

    def onward(entry: Array) -> Array:
        return _times(entry, segment.value)

    value = onward(jet.value)
    time = onward(jet.time + value)
    if jet.slope is None:
        return Jet(value, time)
    count = count[None, None, None]
    slope = onward(jet.slope - _times(value, segment.slope))
    bending = 2 * _times(slope, segment.slope) + _times(value, segment.curvature)
    return Jet(
        value,
        time,
        onward(jet.bare + jnp.where(count == 0, value, 0)),
        onward(jet.phonons + count * value),
        slope,
        onward(jet.curvature - bending),
        onward(jet.cross + slope - _times(time, segment.slope)),
        None if jet.response is None else onward(jet.response - _times(value, segment.response)),
    )


def through_vertex(jet: Jet, vertex: Factor) -> Jet:
    """The product rule."""
    after = Jet(*(None if entry is None else _times(entry, vertex.value) for entry in jet))
    if jet.response is not None:
        after = after._replace(response=after.response + _times(jet.value, vertex.response))
    if jet.slope is None or vertex.slope is None:
        return after
    bending = 2 * _times(jet.slope, vertex.slope) + _times(jet.value, vertex.curvature)
    return after._replace(
        slope=after.slope + _times(jet.value, vertex.slope),
        curvature=after.curvature + bending,
        cross=after.cross + _times(jet.time, vertex.slope),
    )


def as_history(jet: Jet) -> Array:
    return jnp.stack([entry for entry in jet if entry is not None])


def in_parts(values: Array) -> Array:
    """From real or complex numbers (..., orbitals, walkers)."""
    return jnp.stack([values.real, values.imag] if jnp.iscomplexobj(values) else [values], -3)


def from_parts(values: Array) -> Array:
    real, *imaginary = jnp.moveaxis(values, -3, 0)
    return lax.complex(real, *imaginary) if imaginary else real


def sizes(values: Array) -> Array:
    """Of weights (..., walkers)."""
    rows = values.reshape(-1, values.shape[-1])
    return jnp.abs(rows[0]) if len(rows) == 1 else jnp.sqrt(fold(jnp.add, rows * rows))
