"""Drawing the segments' durations: exponentials of given rates, scaled to add up to one."""

import jax.numpy as jnp
from jax import Array

from polaron_jax.evaluate.rows import fold
from polaron_jax.xla.fusion import stored

_TAMING = 0.75  # rates are divided by this power of the segments' number, for heavier tails


def draw(log_rates: Array, u: Array) -> Array:
    """Fractions (segments, batch) of the whole time."""
    lengths = stored(lambda: -jnp.log(u) * jnp.exp(-log_rates))
    return lengths / stored(lambda: fold(jnp.add, lengths))[None]


def log_density(log_rates: Array, fractions: Array) -> Array:
    """Relative to the uniform density on the simplex."""
    mean_rate = fold(jnp.add, jnp.exp(log_rates) * fractions)
    return fold(jnp.add, log_rates) - len(fractions) * jnp.log(mean_rate)


def rate_hint(excess: Array, tau: Array) -> Array:
    """Log rates that imitate the weights exp(-duration * excess), with heavier tails."""
    return jnp.log(1 + excess * tau / len(excess) ** _TAMING)
