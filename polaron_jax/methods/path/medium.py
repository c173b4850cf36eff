"""A polar crystal in coordinates where the mass is one, and energies count in the highest phonon.

It is a sum of *channels*, each a phonon with |V|² = strength / Σ_i shape_i q_i².
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.models.base import Model
from polaron_jax.models.crystal import octant
from polaron_jax.models.geometry import geometry_of


class Medium(NamedTuple):
    omega: Shaped[np.ndarray, "channels"]
    strength: np.ndarray
    shape: Shaped[np.ndarray, "channels 3"]  # with the product one
    shares: Shaped[np.ndarray, "3"]  # of each axis in the current along the chosen direction
    energy_unit: float
    mobility_unit: float  # e / (m ω), for the mass along that direction

    @property
    def is_isotropic(self) -> bool:
        return bool(np.allclose(self.shape, 1))

    def by_direction(self, directions: np.ndarray) -> np.ndarray:
        """|V|² q² as (..., channels)."""
        return self.strength / (directions**2 @ self.shape.T)

    @property
    def alphas(self) -> np.ndarray:
        """Each channel's Fröhlich constant, as the current feels it."""
        directions, weights = octant()
        felt = 3 * weights * (directions**2 @ self.shares)
        return felt @ self.by_direction(directions) / (2**1.5 * np.pi * self.omega**1.5)


def medium_of(model: Model, direction: np.ndarray) -> Medium:
    polar = model.polar()
    coupled = polar.amplitude > 0 if polar.amplitude.any() else slice(None)
    unit = float(polar.omega[coupled].max())
    mass, omega = unit / (2 * polar.kinetic), polar.omega[coupled] / unit
    strength = (polar.amplitude[coupled] / unit) ** 2
    shape = np.ones((len(omega), 3)) * mass
    if polar.screening is not None:  # the electrons' screening, less that with the ions
        omega, strength, shape = omega.repeat(2), strength * [1, -1], polar.screening * mass
    mean = np.cbrt(shape.prod(1))
    currents = 2 * direction**2 * polar.kinetic
    strength = strength * mass.prod() ** 0.5 / mean
    return Medium(
        omega,
        strength,
        shape / mean[:, None],
        currents / currents.sum(),
        unit,
        geometry_of(model).mobility_unit * currents.sum() / unit,
    )
