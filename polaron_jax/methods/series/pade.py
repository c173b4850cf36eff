"""Padé approximants in g², in the form of a continued fraction.

Below the threshold Σ is a Stieltjes function of g², for any model. So the fraction's
coefficients after the first are positive, and its approximants converge from one side
(Baker and Graves-Morris, "Padé Approximants", chapter 5).
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from polaron_jax.checks import InputError, check_finite


def to_fraction(terms: Sequence[Any]) -> list[Any]:
    """The a in c₀ + c₁ + … = a₀ / (1 - a₁ / (1 - a₂ / …)), by Viskovatov's method."""
    coefficients: list[Array] = []
    top: list[Any] = list(terms)
    bottom: list[Any] = [1] + [0] * (len(top) - 1)
    while top:
        coefficients.append(top[0])
        lead = top[0] + (top[0] == 0)  # a fraction may end early
        scaled = [term / lead for term in top]
        top, bottom = [a - b for a, b in zip(scaled[1:], bottom[1:], strict=False)], scaled
    return coefficients


def from_fraction(coefficients: Sequence[Any]) -> Any:
    tail = 0
    for coefficient in reversed(coefficients):
        tail = coefficient / (1 - tail)
    return tail


def pade(terms: ArrayLike) -> Array:
    """Resum a series in g² whose terms lie on the last axis, such as `SelfEnergy.by_order`.

    It uses every term, with a denominator of degree `len // 2`. Pure and differentiable.
    """
    check_finite("terms", terms, real=False)
    series = jnp.asarray(terms)
    if series.ndim == 0 or series.shape[-1] == 0:
        raise InputError("terms must have at least one order on their last axis")
    return from_fraction(to_fraction(list(jnp.moveaxis(series, -1, 0))))
