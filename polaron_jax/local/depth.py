"""Choosing and checking the depth at which a continued fraction is cut."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, check_finite, check_integer, check_positive, known
from polaron_jax.local.propagators import Propagator, as_complex

_TRACED_DEPTH = 128


def check_local(propagator: Propagator, frequency: ArrayLike, g: Any, omega: Any) -> Array:
    """Returns the frequencies as a complex array."""
    z = as_complex(frequency)
    check_finite("g", g)
    check_positive("omega", omega)
    for name, value in (("g", g), ("omega", omega)):
        if np.ndim(value):
            raise InputError(f"{name} must be one number; use jax.vmap to scan it")
    if not callable(propagator) or jax.eval_shape(lambda z: propagator(z), z).shape != z.shape:
        raise InputError("propagator must be a function that returns one G0 for each frequency")
    return z


def ladder(z: Array, omega: Any, depth: int) -> Array:
    """z - r ω for r = 0 to `depth`, on a new first axis."""
    return z[None] - omega * jnp.arange(depth + 1).reshape((-1,) + (1,) * z.ndim)


def check_result(values: Array) -> Array:
    numbers = known(values)
    if numbers is not None and not np.isfinite(numbers).all():
        raise InputError(
            "frequency: the result is not finite. A real frequency may lie on a pole (add an "
            "imaginary part), the propagator may return NaN, or the value may overflow"
        )
    return values


def converge(
    cut_at: Callable[[int], Array],
    z: Array,
    depth: int | None,
    highest: int = limits.FRACTION_DEPTH,
) -> Array:
    """The fraction at a depth where halving the depth no longer changes it.

    Without a `depth`, it is doubled until that holds. Under `jit` it cannot be, and values that
    have not converged are NaN.
    """
    highest = min(highest, limits.FRACTION_ENTRIES // max(z.size, 1))
    if highest < 32:
        raise InputError(f"frequency is past the limit of {limits.FRACTION_ENTRIES // 32:,} values")
    current = 32 if depth is None else check_integer("depth", depth, 2, highest)
    shallow = cut_at(current // 2)
    if depth is None and known(shallow) is None:
        current, shallow = _TRACED_DEPTH, cut_at(_TRACED_DEPTH // 2)
    while True:
        deep = check_result(cut_at(current))
        agrees = jnp.abs(deep - shallow) <= jnp.finfo(deep.dtype).eps ** 0.75 * jnp.abs(deep)
        if (found := known(agrees)) is None:
            return deep * jnp.where(agrees, 1, complex(np.nan, np.nan))
        if found.all():
            return deep
        if depth is not None or 2 * current > highest:
            raise InputError(
                f"the continued fraction has not converged at depth {current}; "
                f"{'raise depth, or ' if depth else ''}give the frequency a larger imaginary part"
            )
        current, shallow = 2 * current, deep
