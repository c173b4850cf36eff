"""What tells one model from another, in files and checkpoints."""

import jax
import numpy as np
from jax import Array

from polaron_jax.models.base import Model

ARGUMENTS = {"electron": ("k",), "phonon": ("q",), "vertex": ("k", "q")}


def signature(name: str) -> str:
    return f"{name}({', '.join(ARGUMENTS[name])})"


def probe_momenta(model: Model, points: int) -> np.ndarray:
    """Shape (k or q, points, dim), spread over the zone. Files hold the values at the first."""
    irrationals = np.sqrt([2, 3, 5, 7, 11, 13])[: 2 * model.dim].reshape(2, 1, model.dim)
    turns = np.arange(1, points + 1)[:, None] * irrationals % 1 - 0.5
    if sites := getattr(model.space, "sites", None):
        turns[1] = np.round(turns[1] * sites) / sites
    return 2 * np.pi * turns


@jax.jit
def values_at(model: Model, k: Array, q: Array) -> dict[str, Array]:
    return {
        "electron": jax.vmap(model.electron)(k),
        "phonon": jax.vmap(model.phonon)(q),
        "vertex": jax.vmap(model.vertex)(k, q),
    }


def fingerprint(model: Model) -> list[float]:
    """A few values of the three functions, which any machine reproduces to rounding."""
    with jax.ensure_compile_time_eval():
        found = values_at(jax.lax.stop_gradient(model), *probe_momenta(model, 8))
    values = np.concatenate([np.ravel(value) for value in found.values()])
    return np.concatenate([values.real, values.imag]).tolist()
