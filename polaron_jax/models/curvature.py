"""A kink's curvature is a delta function, which automatic differentiation misses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STEP = 0.01  # of the finite differences, which spread a delta function over four of these
MASS_ERROR = 2e-3  # of m*/m - 1: ten times what that spreading changed in a folded parabola


def with_kinks(function: Callable[[Array], Array], k: Array) -> Array:
    """The same value and slope, with the curvature from differences."""
    at, slope = lax.stop_gradient(k), jax.jacfwd(function)
    # Two central differences, combined to cancel the first order in their step.
    steps, weights = _STEP * np.array([1, -1, 2, -2]), np.array([1, -1, -0.25, 0.25]) / _STEP

    def row(axis: np.ndarray) -> Array:
        return sum(
            float(w) * slope(at + float(h) * axis) for h, w in zip(steps, weights, strict=True)
        )  # type: ignore[return-value]

    rows = jnp.stack([row(axis) for axis in np.eye(len(k), dtype=k.dtype)], -1)
    missed = lax.stop_gradient(rows - jax.jacfwd(slope)(at))
    square = jnp.broadcast_to(jnp.outer(k - at, k - at), missed.shape)
    return function(k) + (jnp.nan_to_num(missed) * square).sum((-1, -2)) / 2
