"""The unit and the zero of energy that the kernels work in, whatever the user's are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.arrays import Numbers
from polaron_jax.checks import is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.hamiltonian import Hamiltonian, Scale
from polaron_jax.probing.probes import band_energies, probe

# Within these a model is left as it is, and so shares its compiled code with its like.
_WIDEST_RATIO = 32  # of its energies to one
_FURTHEST_CENTRE = 8  # of its band from zero, in units of its energies


class Units(NamedTuple):
    """A user's energy is `zero + unit` times the kernels'."""

    unit: Any = 1.0  # a power of two, which rounds nothing
    zero: Any = 0.0
    blur: Any = 0.0  # in `unit`: an offset that a function has rounded with, before we took it off

    def inward(self, energy: Numbers | float) -> Any:
        return (energy - self.zero) / self.unit

    def outward(self, energy: Numbers | float) -> Any:
        return self.zero + self.unit * energy


def in_natural_units(model: Model, prepared: Model, dtype: np.dtype) -> tuple[Hamiltonian, Units]:
    """`model` is as the user gave it, with parameters that may still have double precision."""
    centre, size = model.energy_range() or _probed_range(prepared)
    xp: Any = np
    if is_traced((centre, size)):
        centre, size = jax.lax.stop_gradient((centre, size))
        xp = jnp if is_traced((centre, size)) else np
    centre, size = xp.asarray(centre, float), xp.asarray(xp.where(size > 0, size, 1), float)
    moderate = (size <= _WIDEST_RATIO) & (size >= 1 / _WIDEST_RATIO)
    unit = xp.where(moderate, 1.0, xp.ldexp(1.0, xp.frexp(size)[1] - 1))
    zero = xp.where(xp.abs(centre) > _FURTHEST_CENTRE * size, centre, 0.0)
    if xp is np:
        unit, zero = float(unit), float(zero)
        if (unit, zero) == (1, 0):
            return Hamiltonian(prepared), Units()
    if exact := model.rescaled(unit, zero):
        return Hamiltonian(exact.prepared(dtype)), Units(unit, zero)
    scale = Scale(xp.asarray(unit, dtype), xp.asarray(zero, dtype))
    return Hamiltonian(prepared, scale), Units(unit, zero, abs(zero) / unit)


def _probed_range(model: Model) -> tuple[Any, Any]:
    values = probe(model)
    xp: Any = jnp if is_traced(values) else np
    band = band_energies(model, values)
    low, high = band.min(), band.max()
    sizes = (high - low) / 4, xp.abs(values["phonon"]).max(), xp.median(xp.abs(values["vertex"]))
    return low / 2 + high / 2, xp.stack(sizes).max()
