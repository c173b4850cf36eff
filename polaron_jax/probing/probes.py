"""A model's functions at fixed momenta, and the mistakes that show there."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import InputError, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.identity import ARGUMENTS, PROBES, probe_momenta, signature, values_at
from polaron_jax.xla.options import without_tangents

_VISIBLE = 1e-4  # of a function's range: less may be rounding


def probe(
    model: Model, shift: np.ndarray | float = 0.0, q_shift: np.ndarray | float = 0.0
) -> dict[str, Any]:
    """The three functions at `probe_momenta`, moved by the shifts; in NumPy if possible."""
    k, q = probe_momenta(model, PROBES)
    values = values_at(without_tangents(model), k + shift, q + q_shift)
    return values if is_traced(values) else jax.device_get(values)


def refuse_bad_values(model: Model) -> None:
    values, momenta = probe(model), probe_momenta(model, PROBES)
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
    if model.orbitals > 1 and not is_traced(band := values["electron"]):
        defect = np.abs(band - band.conj().swapaxes(1, 2)).max((1, 2))
        if defect.max() > _tolerance(band):
            raise InputError(
                f"electron(k) is not Hermitian: at k = {momenta[0, defect.argmax()].round(4)} it "
                f"differs from its adjoint by {defect.max():.3g}"
            )


def band_energies(model: Model, values: dict[str, Any]) -> Any:
    """Unlike a matrix's entries, these are periodic in any basis."""
    xp: Any = jnp if is_traced(values) else np
    return values["electron"] if model.orbitals == 1 else xp.linalg.eigvalsh(values["electron"])


def _tolerance(band: np.ndarray) -> float:
    return (
        _VISIBLE * np.abs(band - band[:1]).max()
        + 16 * np.finfo(band.dtype).eps * np.abs(band).max()
    )


def likely_mistakes(model: Model) -> list[str]:
    """What can be computed, but is hardly what the user meant."""
    values, found = probe(model), []
    if is_traced(values):
        return []
    band, phonon = band_energies(model, values), values["phonon"]
    if phonon.min() < -_VISIBLE * np.abs(phonon).max():
        q = probe_momenta(model, PROBES)[1, np.unravel_index(phonon.argmin(), phonon.shape)[0]]
        found.append(
            f"phonon(q) is negative, {phonon.min():.3g} at q = {q.round(3)}. An unstable phonon "
            "leaves the model without a ground state; is an abs() missing?"
        )
    for axis, step in enumerate(2 * math.pi * np.eye(model.dim)):
        if not np.abs(band_energies(model, probe(model, step)) - band).max() <= _tolerance(band):
            found.append(
                f"electron(k) is not periodic in 2π along axis {axis}. Momenta are added without "
                "folding, so the band is also read outside the zone"
            )
            break
    return found


def periodic_width(model: Model) -> float | None:
    """The range of the energies on one axis; None unless the functions' sizes are periodic."""
    values = probe(model)
    for step in 2 * math.pi * np.eye(model.dim):
        for moved in (probe(model, step), probe(model, 0.0, step)):
            if any(
                np.abs(np.abs(moved[n]) - np.abs(x)).max() > _tolerance(x)
                for n, x in values.items()
            ):
                return None
    return width_of(model, values)


def width_of(model: Model, values: dict[str, Any]) -> float:
    return float(np.ptp(band_energies(model, values)) + np.ptp(values["phonon"])) / model.dim
