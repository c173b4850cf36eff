"""The field of a smeared charge inside a dielectric slab in vacuum, as EPW's `dipole_sh` has it."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
from jaxtyping import Float


class Slab(NamedTuple):
    thickness: float
    mean: float  # λ = (1 + 1/ε) / 2
    depths: Float[np.ndarray, "atoms"]  # each one's height, less that of the upper face

    @classmethod
    def of(cls, epsilon: np.ndarray, height: float, heights: np.ndarray) -> "Slab":
        """The one that gives a cell of that `height` its ε, both in the plane and across it."""
        in_plane = np.trace(epsilon[:2, :2]) / 2
        own = (in_plane - 1) / (1 - 1 / epsilon[2, 2])
        thickness = height * (in_plane - 1) / (own - 1)
        face = (heights.max() + heights.min() + thickness) / 2
        return cls(thickness, (1 + 1 / own) / 2, heights - face)

    def kernels(self, momenta: list[Any], damping: Any, xp: ModuleType) -> list[Any]:
        """For each atom the potential, and then for each its slope across the slab."""
        from scipy import special  # slow to import

        log_ndtr = (special if xp is np else jax.scipy.special).log_ndtr
        square, width = sum(k * k for k in momenta), xp.sqrt(damping)
        p = xp.sqrt(xp.where(square > 1e-14, square, 1))
        (d, same, _), other = self, 1 - self.mean

        def halves(z: float) -> list[Any]:
            """exp(±pz) erfc(σp ± z/2σ) / 2, whose factors alone would overflow."""
            arguments = ((p * x, width * p + x / (2 * width)) for x in (z, -z))
            return [xp.exp(a + log_ndtr(-math.sqrt(2) * b)) for a, b in arguments]

        at_face, at_back, through = sum(halves(0 * d)), sum(halves(d)), xp.exp(-p * d)
        echo = other / (same**2 - (other * through) ** 2)
        scale = xp.where(square > 1e-14, (same - other) / p, 0)
        values, slopes = [], []
        for z in self.depths:
            up, down = halves(z)
            up += echo * xp.exp(p * z) * (same * at_face + other * through * at_back)
            down += echo * xp.exp(-p * (z + d)) * (other * through * at_face + same * at_back)
            values.append(scale * (up + down))
            slopes.append(scale * p * (up - down))
        return values + slopes
