"""Sines and cosines as polynomials, which XLA vectorises on the CPU; `jnp.sin` it does not."""

import math

import jax
import jax.numpy as jnp
from jax import Array


def sin_pi(x: Array) -> Array:
    """sin(πx) to rounding, for |x| <= 1/2."""
    terms = 7 if x.dtype == jnp.float32 else 11
    total = jnp.zeros_like(x)
    for power in range(2 * terms - 1, 0, -2):
        total = total * (x * x) + (-1) ** (power // 2) * math.pi**power / math.factorial(power)
    return total * x


def sincos_turns(turns: Array) -> tuple[Array, Array]:
    """The sine and cosine of 2π `turns`."""
    centred = turns - jnp.floor(turns + 0.5)
    half_sine, half_cosine = sin_pi(centred), sin_pi(0.5 - jnp.abs(centred))
    return 2 * half_sine * half_cosine, (half_cosine - half_sine) * (half_cosine + half_sine)


@jax.custom_jvp
def sine(x: Array) -> Array:
    return sincos_turns(jnp.asarray(x) / (2 * math.pi))[0]


@jax.custom_jvp
def cosine(x: Array) -> Array:
    """Exact to rounding near ±1, where a user's 1 - cos(q) would magnify any bias."""
    turns = jnp.asarray(x) / (2 * math.pi)
    distance = jnp.abs(turns - jnp.floor(turns + 0.5))
    half = sin_pi(jnp.minimum(distance, 0.5 - distance))
    return jnp.where(distance < 0.25, 1, -1) * (1 - 2 * half * half)


# The polynomials' own derivatives are less precise, and not smooth where they are joined.
sine.defjvps(lambda tangent, _, x: tangent * cosine(x))
cosine.defjvps(lambda tangent, _, x: -tangent * sine(x))
