"""The smeared Coulomb potential at one lag, and its derivatives by the chord.

One term stands for erf(√y) / √y with y = exponent × r², and several for a sum of Gaussians.
"""

import math
from functools import cache, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from polaron_jax.xla.fusion import stored

# erf(√y) / √y is √s times a polynomial in s = _SCALE / (_SCALE + y), to 10⁻⁶ and far cheaper.
_SCALE, _DEGREE = 5.0, 11


@cache
def _polynomials() -> list[list[Any]]:
    """For the function, its slope by y, and 2 F' + 4 y F'' / 3: coefficients in 2s - 1."""

    def over_root(s: np.ndarray) -> np.ndarray:
        roots = np.sqrt(_SCALE * (1 / s - 1))
        return np.array([math.erf(x) / x for x in roots]) / np.sqrt(s)

    s = Polynomial([0, 1])
    value = Chebyshev.interpolate(over_root, _DEGREE, (0, 1)).convert(kind=Polynomial)
    slope = -(value / 2 + s * value.deriv()) / _SCALE  # times s √s
    bend = 2 * slope - 4 / 3 * (1 - s) * (1.5 * slope + s * slope.deriv())
    return [x(Polynomial([0.5, 0.5])).coef.tolist() for x in (value, slope, bend)]


def _erf_over_root(derivative: int, exponent: Array, chord: list[Array]) -> Array:
    root = lax.rsqrt(1 + exponent / _SCALE * sum(x * x for x in chord))
    x = 2 * root * root - 1
    total: Any = 0.0
    for coefficient in reversed(_polynomials()[derivative]):
        total = total * x + coefficient
    return total * root * (root * root * exponent if derivative else 1)


def _gaussians(weights: Array, exponents: Array, chord: list[Array]) -> list[Array]:
    squares = [x * x for x in chord]
    pairs = zip(weights, exponents, strict=True)
    return stored(lambda: [w * jnp.exp(-sum(map(jnp.multiply, e, squares))) for w, e in pairs])


def slopes(weights: Array, exponents: Array, chord: list[Array]) -> list[Array]:
    """By the square of each component; one array stands for all three."""
    if len(weights) == 1:
        return [weights[0] * _erf_over_root(1, exponents[0, 0], chord)]
    terms = _gaussians(weights, exponents, chord)
    return [-sum(map(jnp.multiply, axis, terms)) for axis in exponents.T]  # type: ignore[misc]


def value_and_curvatures(weights: Array, exponents: Array, chord: list[Array]) -> list[Array]:
    """The curvature is along each axis, or the mean of the three."""
    if len(weights) == 1:
        return stored(
            lambda: [weights[0] * _erf_over_root(n, exponents[0, 0], chord) for n in (0, 2)]
        )
    terms = _gaussians(weights, exponents, chord)

    def curvature(axis: Array, x: Array) -> Any:
        return sum((4 * e * x * x - 2) * e * term for e, term in zip(axis, terms, strict=True))

    return stored(lambda: [reduce(jnp.add, terms), *map(curvature, exponents.T, chord)])
