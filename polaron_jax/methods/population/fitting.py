"""Fitting the guide, and the candidates' maps, to what walkers saw in their steps.

The guide should make every walker's growth the same. It is fitted by Gauss-Newton steps on the
variance of the log growth, which converge in dozens of steps where plain gradients take a thousand.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from polaron_jax.arrays import Scalar
from polaron_jax.methods.population import candidates
from polaron_jax.methods.population.sightings import Sighting
from polaron_jax.methods.population.slopes import option_features, own_slope, summed_slopes
from polaron_jax.methods.population.walkers import Dynamics
from polaron_jax.models.base import Model
from polaron_jax.sampling.flow import matmul
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.matrices import solve_positive

# Of the Gauss-Newton matrix, whose features are of order one.
DAMPING, _DAMPING_BY_VARIANCE = 1e-4, 0.2
# The variance alone also vanishes for a guide that grows without bound, and drives the walkers to
# ever more lines. The mean log growth is least for a guide under which they stay as they are
# (Donsker and Varadhan), so it is added, times this and the residuals' spread.
_ANCHOR = 1.2
# What the guide misses in slow variables, such as the number of lines, adds up over many steps.
# This is the weight of the condition that growth be uncorrelated with every feature (Sutton's
# temporal differences, 1988). From 5 to 30 it saves up to half of the energy's variance, in
# Holstein's chain and Fröhlich's model. It needs a steady state, so a training begins without it.
_MEMORY = 5.0
_LONGEST_STEP = 1.0  # of all the guide's weights together
_WORST_RESIDUAL = 1.5  # in log growth: one wild walker must not steer the fit
# In the continuum, rare walkers with hard lines grow far faster than the rest, and make most of the
# error. They count for more in the fit, by this times their excess squared, in standard deviations.
# It gains up to 3 times at α = 2 to 7, and would lose 2 times on lattices, which have no such tail.
_TAIL_WEIGHT, _FARTHEST_EXCESS = 0.7, 5


def damped_solution(matrix: Array, vector: Array, damping: Scalar) -> Array:
    return solve_positive(matrix + damping * np.eye(len(vector), dtype=vector.dtype), vector)


def _weights_in_fit(model: Model, residual: Array) -> Array:
    if model.space.is_periodic:
        return jnp.ones_like(residual)
    spread = residual.std() + jnp.finfo(residual.dtype).eps
    weights = 1 + _TAIL_WEIGHT * jnp.clip(residual / spread, 0, _FARTHEST_EXCESS) ** 2
    return weights / weights.mean()


def directions(dynamics: Dynamics, seen: Sighting, progress: Array) -> tuple[Array, Array]:
    """The Gauss-Newton step of the flat guide, and the gradient of the maps' cross-entropy."""
    walkers = len(seen.count)
    growth = jnp.maximum(seen.rates.sum(0), np.finfo(np.float32).tiny)
    shares = jnp.nan_to_num(seen.rates / growth[None])
    # With random signs, the second sum's square is the mean square change of the log rates.
    signs = np.random.default_rng(0).choice([-1, 1], shares.shape).astype(shares.dtype)
    features, k = stored(lambda: option_features(dynamics, seen))
    cotangents = stored(lambda: jnp.stack([shares, signs * jnp.sqrt(shares)], 1))
    jacobian, stir = summed_slopes(dynamics, seen, features, cotangents)
    drift = jacobian.mean(1)
    jacobian -= drift[:, None]
    logs = jnp.log(growth)
    residual = jnp.clip(logs - logs.mean(), -_WORST_RESIDUAL, _WORST_RESIDUAL)
    anchor = _ANCHOR * residual.std()
    weighted = jacobian * _weights_in_fit(dynamics.model, residual)[None]
    memory = _MEMORY * jnp.clip(4 * progress - 1, 0, 1)
    own = own_slope(dynamics, seen, features) + jacobian / 2  # halfway through the step
    excess = jnp.exp(residual) - jnp.exp(residual).mean()
    gradient = matmul(weighted, residual) - memory * matmul(own, excess)
    gradient = gradient / walkers + anchor * drift
    curvature = matmul(weighted, jacobian.T) + (anchor + memory / 2) * matmul(stir, stir.T)
    step = damped_solution(
        curvature / walkers, gradient, DAMPING + _DAMPING_BY_VARIANCE * residual.var()
    )

    def cross_entropy(weights: Array) -> Array:
        logs = candidates.log_density(dynamics.model, weights, seen.count, k, seen.points)
        return -(shares[-len(logs) :] * logs).mean()

    return jnp.nan_to_num(step), jnp.nan_to_num(jax.grad(cross_entropy)(dynamics.candidates))


def optimiser(iterations: Array) -> Any:
    """For `directions`. Its last step is none, so that the walkers end with their own guide."""

    def rate(first: float) -> Any:
        decay = optax.cosine_decay_schedule(first, 1)
        return lambda index: decay(index / (iterations - 1))

    guide = optax.chain(optax.clip_by_global_norm(_LONGEST_STEP / 0.6), optax.sgd(rate(0.6)))
    rules = {"guide": guide, "candidates": optax.adam(rate(0.08), b1=0.6, b2=0.9)}
    return optax.multi_transform(rules, ("guide", "candidates"))
