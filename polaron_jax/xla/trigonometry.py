"""Trigonometry by polynomials, which XLA vectorises on the CPU; `jnp.sin` it does not.

Each is under `jit` only so that it is traced, and differentiated, once for a shape.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

_TAN_SIXTEENTH = math.tan(math.pi / 8)


@jax.jit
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
def _sine(x: Array) -> Array:
    halves = jnp.asarray(x) / math.pi
    centred = halves - 2 * jnp.floor(halves / 2 + 0.5)
    # Mirrored about ±π/2, so that one polynomial is enough.
    return sin_pi(jnp.where(jnp.abs(centred) > 0.5, jnp.sign(centred) - centred, centred))


@jax.custom_jvp
def _cosine(x: Array) -> Array:
    """Exact to rounding near ±1, where a user's 1 - cos(q) would magnify any bias."""
    turns = jnp.asarray(x) / (2 * math.pi)
    distance = jnp.abs(turns - jnp.floor(turns + 0.5))
    half = sin_pi(jnp.minimum(distance, 0.5 - distance))
    return jnp.where(distance < 0.25, 1, -1) * (1 - 2 * half * half)


sine, cosine = jax.jit(_sine), jax.jit(_cosine)
# The polynomials' own derivatives are less precise, and not smooth where they are joined.
_sine.defjvps(lambda tangent, _, x: tangent * cosine(x))
_cosine.defjvps(lambda tangent, _, x: -tangent * sine(x))


@jax.jit
def angle(real: Array, imaginary: Array) -> Array:
    """Of a complex number with a positive real part. `jnp.arctan` is not vectorised either."""
    size = jnp.abs(imaginary)
    # Turned back by none, one or two eighths of a turn, its tangent is at most tan(π/8).
    past_one, past_two = size > _TAN_SIXTEENTH * real, size * _TAN_SIXTEENTH > real
    across = jnp.where(past_two, -real, jnp.where(past_one, size - real, size))
    along = jnp.where(past_two, size, jnp.where(past_one, size + real, real))
    tangent = across / along
    terms = 9 if tangent.dtype == jnp.float32 else 20
    total = jnp.zeros_like(tangent)
    for power in range(2 * terms - 1, 0, -2):
        total = total * (tangent * tangent) + (-1) ** (power // 2) / power
    turned = jnp.where(past_two, math.pi / 2, jnp.where(past_one, math.pi / 4, 0))
    return jnp.where(imaginary < 0, -1, 1) * (total * tangent + turned)
