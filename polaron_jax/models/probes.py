"""A model's functions at fixed momenta, and the mistakes that show there."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from polaron_jax.checks import InputError, is_traced
from polaron_jax.models.base import Model

ARGUMENTS = {"electron": ("k",), "phonon": ("q",), "vertex": ("k", "q")}
_POINTS = 4096
_VISIBLE = 1e-4  # of a function's range: less may be rounding


def signature(name: str) -> str:
    return f"{name}({', '.join(ARGUMENTS[name])})"


def probe_momenta(model: Model) -> np.ndarray:
    """Shape (k or q, points, dim), spread over the zone. Files hold the values at the first."""
    irrationals = np.sqrt([2, 3, 5, 7, 11, 13])[: 2 * model.dim].reshape(2, 1, model.dim)
    turns = np.arange(1, _POINTS + 1)[:, None] * irrationals % 1 - 0.5
    if sites := getattr(model.space, "sites", None):
        turns[1] = np.round(turns[1] * sites) / sites
    return 2 * np.pi * turns


def probe(model: Model, shift: Any = 0.0) -> dict[str, Any]:
    """The three functions at `probe_momenta`, with k moved by `shift`; in NumPy if possible."""
    with jax.ensure_compile_time_eval():
        k, q = probe_momenta(model)
        values = _evaluate(jax.lax.stop_gradient(model), k + shift, q)
    return values if is_traced(values) else jax.device_get(values)


@jax.jit
def _evaluate(model: Model, k: Array, q: Array) -> dict[str, Array]:
    return {
        "electron": jax.vmap(model.electron)(k),
        "phonon": jax.vmap(model.phonon)(q),
        "vertex": jax.vmap(model.vertex)(k, q),
    }


def refuse_bad_values(model: Model) -> None:
    values, momenta = probe(model), probe_momenta(model)
    for name, value in values.items():
        if is_traced(value) or not len(bad := np.nonzero(~np.isfinite(value))[0]):
            continue
        where = ", ".join(
            f"{x} = {momenta['kq'.index(x), bad[0]].round(4)}" for x in ARGUMENTS[name]
        )
        raise InputError(
            f"{signature(name)} returned {value[bad[0]]} at {where}; "
            "NaN and infinity cannot be integrated"
        )


def likely_mistakes(model: Model) -> list[str]:
    """What can be computed, but is hardly what the user meant."""
    values, found = probe(model), []
    if is_traced(values):
        return []
    band, phonon = values["electron"], values["phonon"]
    if phonon.min() < -_VISIBLE * np.abs(phonon).max():
        q = probe_momenta(model)[1, np.unravel_index(phonon.argmin(), phonon.shape)[0]]
        found.append(
            f"phonon(q) is negative, {phonon.min():.3g} at q = {q.round(3)}. An unstable phonon "
            "leaves the model without a ground state; is an abs() missing?"
        )
    rounding = 16 * np.finfo(band.dtype).eps * np.abs(band).max()
    for axis, step in enumerate(2 * math.pi * np.eye(model.dim)):
        if not _is_same_band(band, probe(model, step)["electron"], rounding):
            found.append(
                f"electron(k) is not periodic in 2π along axis {axis}. Momenta are added without "
                "folding, so the band is also read outside the zone"
            )
            break
    return found


def _is_same_band(a: np.ndarray, b: np.ndarray, rounding: float) -> bool:
    return bool(np.all(np.abs(a - b) <= _VISIBLE * np.ptp(a) + rounding))
