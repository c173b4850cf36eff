"""From a model as the user gives it to the model as the kernels take it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.checks import InputError, check_finite, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.identity import ARGUMENTS
from polaron_jax.models.spaces import BrillouinZone, FocusedZone
from polaron_jax.models.thermal import Thermal
from polaron_jax.probing.kinks import with_kinks
from polaron_jax.probing.peaks import Resolution, focused
from polaron_jax.probing.probes import likely_mistakes, periodic_width, probe, refuse_bad_values
from polaron_jax.probing.units import Units, in_natural_units


class Prepared(NamedTuple):
    checked: Model  # in the user's units, with arrays for leaves
    model: Model  # in `units`, among its thermal phonons, with its peaks and kinks taken care of
    cold: Model  # in `units`, and no more
    units: Units = Units()
    resolution: Resolution = Resolution()


def prepare(model: Any, p: Any, dtype: Any) -> tuple[Model, Array]:
    """Check a model and an external momentum, and bring both to `dtype`."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as Holstein or LatticeModel, not {model!r}")
    numbers = check_finite("p", p)
    xp: Any = jnp if numbers is None or is_traced(p) else np  # each JAX operation would compile
    momentum = xp.atleast_1d(xp.asarray(p, dtype))
    if numbers is not None and numbers.size == 1 and not numbers.any():  # the origin, as p = 0
        momentum = xp.broadcast_to(momentum.ravel(), (model.dim,))
    if momentum.shape != (model.dim,):
        raise InputError(
            f"p must be one momentum with {model.dim} component(s), as the model has "
            f"dim = {model.dim}, not of shape {momentum.shape}"
        )
    checked = model.prepared(dtype)
    if checked.is_probed:
        refuse_bad_values(checked)
    return checked, model.to_zone(momentum)


def adapt(given: Model, checked: Model, dtype: Any, temperature: Any, for_mass: bool) -> Prepared:
    """`temperature` is None for a model without thermal phonons."""
    model, units = in_natural_units(given, checked, dtype)
    cold, resolution = model, Resolution()
    if temperature is not None:
        model, resolution = _at_temperature(model, temperature / units.unit, dtype)
    elif checked.may_have_peaks:
        model, resolution = focused(model, dtype)
    return Prepared(checked, with_kinks(model) if for_mass else model, cold, units, resolution)


def mistakes(checked: Model) -> list[str]:
    """Warnings about a model that is still run."""
    return checked.mistakes() + (likely_mistakes(checked) if checked.is_probed else [])


def smooth_width(checked: Model) -> Any:
    """The range of the energies on one axis, or None where no lattice rule suits the model."""
    if checked.is_probed and not any(map(checked.may_be_rough, ARGUMENTS)):
        return periodic_width(checked)
    return checked.smooth_width()


def _at_temperature(model: Model, temperature: Any, dtype: Any) -> tuple[Model, Resolution]:
    """Among thermal phonons, with a zone that favours the soft modes."""
    warm = Thermal(model, (jnp if is_traced(temperature) else np).asarray(temperature, dtype))
    # A crystal's reader has seen to its soft modes.
    if not isinstance(model.space, BrillouinZone) or model.cost > 1:
        return warm, Resolution()
    values = probe(warm)
    is_settled = model.space.sites or isinstance(model.space, FocusedZone)
    ready, resolution = (warm, Resolution()) if is_settled else focused(warm, dtype)
    if is_traced(values):
        return ready, resolution
    emitted = values["phonon"][:, : model.branches]
    if emitted.min() < -1e-4 * np.abs(emitted).max():
        raise InputError("temperature: a phonon of negative energy has no thermal occupation")
    if resolution.failed or np.isinf(np.abs(values["vertex"])).any():
        raise InputError(
            "temperature: the integral over |V|² n diverges. The thermal occupation n of a phonon "
            "whose energy vanishes is infinite, so its vertex must vanish there too"
        )
    return ready, resolution
