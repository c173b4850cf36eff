"""Local propagators: functions from complex frequencies, of any shape, to G₀."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from polaron_jax.checks import check_finite

Propagator = Callable[[Array], Array]


def atomic_propagator(e0: ArrayLike = 0.0) -> Propagator:
    """A simple pole: the atomic limit, or one momentum of a band."""
    return _bind(_atomic, e0=e0)


def chain_propagator(t: ArrayLike, e0: ArrayLike = 0.0) -> Propagator:
    """On one site of a chain with the band e0 - 2t cos k."""
    return _bind(_chain, t=t, e0=e0)


def bethe_propagator(t: ArrayLike, e0: ArrayLike = 0.0) -> Propagator:
    """On the Bethe lattice, whose semicircular band runs from e0 - 2t to e0 + 2t."""
    return _bind(_bethe, t=t, e0=e0)


def spectral_function(propagator: Propagator, frequency: ArrayLike, sigma: ArrayLike) -> Array:
    """-Im G₀(z - Σ) / π, for a local self-energy on frequencies z above the real axis."""
    return -propagator(as_complex(frequency) - jnp.asarray(sigma)).imag / jnp.pi


def as_complex(frequency: ArrayLike) -> Array:
    check_finite("frequency", frequency, real=False)
    return jnp.asarray(frequency, jnp.result_type(complex))


def _bind(function: Callable[..., Array], **parameters: ArrayLike) -> Propagator:
    for name, value in parameters.items():
        check_finite(name, value)
    return Partial(function, **parameters)


def _root(z: Array, t: Array) -> Array:
    """√(z² - 4t²), with its cut on the band."""
    return jnp.sqrt(z - 2 * t + 0j) * jnp.sqrt(z + 2 * t + 0j)


def _atomic(z: Array, e0: Array) -> Array:
    return 1 / (z - e0)


def _chain(z: Array, t: Array, e0: Array) -> Array:
    return 1 / _root(z - e0, t)


def _bethe(z: Array, t: Array, e0: Array) -> Array:
    return 2 / (z - e0 + _root(z - e0, t))
