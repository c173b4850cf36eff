"""Searching a model for kinks in k, which add to the mass."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.checks import InputError, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.models.identity import PROBES

_LINES = 4  # of the search along each axis
_VISIBLE = 2e-3  # of the steepest slope, or of the largest value
_MOST_KINKS = 6  # on one line; a table has one at each of its points


def rough_functions(model: Hamiltonian) -> tuple[str, ...]:
    """Those that have kinks, or under `jit` may. A model whose mass cannot be found is refused."""
    names = ["electron"] + ["vertex"] * model.vertex_depends_on_k
    suspects = [name for name in names if model.source.may_be_rough(name)]
    with jax.ensure_compile_time_eval():
        frozen = lax.stop_gradient(model)
        if not is_traced(frozen):
            suspects = [name for name in suspects if _has_kinks(frozen, name)]
    # On a finite lattice no sum over momenta ever meets the kink itself.
    return () if model.space.sites else tuple(suspects)


@partial(jax.jit, static_argnums=0)
def _along(name: str, model: Model, k: Array, q: Array, axis: Array) -> Array:
    def at(k: Array, q: Array) -> Array:
        function = model.electron if name == "electron" else lambda k: model.vertex(k, q)
        (value, slope), (_, bend) = jax.jvp(
            lambda k: jax.jvp(function, (k,), (axis,)), (k,), (axis,)
        )
        return jnp.stack([value, slope, bend]).reshape(3, -1)

    return jax.vmap(jax.vmap(at, (0, None), 1), out_axes=1)(k, q)


def _has_kinks(model: Model, name: str) -> bool:
    step, found = 2 * math.pi / PROBES, False
    starts, q = np.random.default_rng(0).uniform(-math.pi, math.pi, (2, _LINES, model.dim))
    for axis in np.eye(model.dim):
        k = starts[:, None] + step * np.arange(PROBES + 1)[:, None] * axis
        value, slope, bend = np.nan_to_num(_along(name, model, k, q, axis))
        kinks, jumps = _breaks(slope, bend, step), _breaks(value, slope, step)
        if jumps.any() or kinks.max() > _MOST_KINKS:
            fault = (
                "jumps" if jumps.any() else f"has {kinks.max()} kinks on a line through the zone"
            )
            raise InputError(
                f"{name} {fault}, so the polaron's mass is not defined. If it is a table, as "
                "with jnp.interp, make a smooth function of it with pj.interpolate(values)"
            )
        found |= bool(kinks.any())
    return found


def _breaks(values: np.ndarray, slopes: np.ndarray, step: float) -> np.ndarray:
    """For each line, how often `values` (lines, points, entries) change beyond their slopes."""
    ends = np.maximum(np.abs(slopes[:, 1:]), np.abs(slopes[:, :-1]))
    size = np.abs(values - values.mean(1, keepdims=True)).max()
    allowed = _VISIBLE * size + 8 * np.finfo(values.dtype).eps * np.abs(values).max()
    return (np.abs(np.diff(values, axis=1)) > 2 * step * ends + allowed).any(-1).sum(1)
