"""What tells one model from another, in files and checkpoints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.checks import is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.formulas import digest_of
from polaron_jax.models.table import Table
from polaron_jax.xla.options import at_once, without_tangents

PROBES = 4096  # points at a time, always, so that `values_at` is compiled once
ARGUMENTS = {"electron": ("k",), "phonon": ("q",), "vertex": ("k", "q")}


def signature(name: str) -> str:
    return f"{name}({', '.join(ARGUMENTS[name])})"


def probe_momenta(model: Model, points: int) -> np.ndarray:
    """Shape (k or q, points, dim), spread over the zone. Files hold the values at the first."""
    irrationals = np.sqrt([2, 3, 5, 7, 11, 13])[: 2 * model.dim].reshape(2, 1, model.dim)
    turns = np.arange(1, points + 1)[:, None] * irrationals % 1 - 0.5
    if sites := model.space.sites:
        turns[1] = np.round(turns[1] * sites) / sites
    return 2 * np.pi * turns


def values_at(model: Model, k: Any, q: Any) -> dict[str, Any]:
    """A table's known numbers are summed on the host, where nothing need be compiled."""
    if isinstance(model, Table) and not is_traced((model, k, q)):
        return model.on_host(np.asarray(k), np.asarray(q))
    return _compiled_values(model, k, q)


@at_once
def _compiled_values(model: Model, k: Array, q: Array) -> dict[str, Array]:
    return {
        "electron": jax.vmap(model.electron)(k),
        "phonon": jax.vmap(model.phonon)(q),
        "vertex": jax.vmap(model.vertex)(k, q),
    }


def fingerprint(model: Model) -> list[float]:
    """A few values of the three functions, which any machine reproduces to rounding."""
    found = values_at(without_tangents(model), *probe_momenta(model, PROBES))
    values = np.concatenate([np.asarray(value)[:8].ravel() for value in found.values()])
    return np.concatenate([values.real, values.imag]).tolist()


def program_of(model: Model) -> str:
    """A digest of the three functions with all that they close over, after what it depends on."""
    dtype = jnp.result_type(float)
    k = jax.ShapeDtypeStruct((model.dim,), dtype)
    closed = jax.make_jaxpr(lambda k, q: (model.electron(k), model.phonon(q), model.vertex(k, q)))(
        k, k
    )
    digest = digest_of(
        closed.jaxpr,
        jax.lax.stop_gradient(closed.consts) if is_traced(closed.consts) else closed.consts,
        exact=False,
    )
    return f"JAX {jax.__version__} {dtype} {digest[:24]}"


def is_built_in(owner: Any) -> bool:
    """Of a class or a function."""
    return owner.__module__.startswith("polaron_jax.")
