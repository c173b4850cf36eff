"""Whether a complex vertex is real, but for a phase that depends on the phonon alone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.models.base import Model, has_complex_vertex
from polaron_jax.models.dephased import BatchedDephased
from polaron_jax.xla.options import quick_jit
from polaron_jax.xla.unrolling import over_batch

_PROBES = 512
_ROUNDING = 100  # times the precision and the largest vertex


def phase_drops_out(model: Model, p: Array) -> bool:
    """For a smooth model, whose random values tell all."""
    if model.orbitals > 1 or model.branches > 1 or not has_complex_vertex(model, p):
        return False
    return bool(quick_jit(_is_real_but_for_phase, 0)(model, p))


def _is_real_but_for_phase(model: Model, p: Array) -> Array:
    points = np.random.default_rng(0).uniform(-math.pi, math.pi, (2, model.dim, _PROBES))
    k, q = map(tuple, jnp.asarray(points, p.dtype))
    cosine, sine = BatchedDephased(model).open_line(q, None)
    values = over_batch(model.vertex, k, q)
    rest = jnp.abs(values.imag * cosine - values.real * sine).max()
    return rest <= _ROUNDING * jnp.finfo(p.dtype).eps * jnp.abs(values).max()
