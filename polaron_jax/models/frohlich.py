"""The Fröhlich model."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax.checks import check_positive
from polaron_jax.models.base import Model
from polaron_jax.models.crystal import Polar
from polaron_jax.models.spaces import Continuum


@dataclass(frozen=True)
class Frohlich(Model):
    """An electron in a polar 3D continuum, with its mass and the phonon energy set to one."""

    alpha: ArrayLike
    parameters = ("alpha",)
    dim = 3
    vertex_depends_on_k = False

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        check_positive("alpha", self.alpha, or_zero=True)

    @property
    def space(self) -> Continuum:
        return Continuum()

    def energy_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def polar(self) -> Polar:
        amplitude = (2 * math.sqrt(2) * math.pi * self.alpha * np.ones(1)) ** 0.5
        return Polar(np.full(3, 0.5), np.ones(1), amplitude, None, False, 1)

    def electron(self, k: Array) -> Array:
        return _square(k) / 2

    def phonon(self, q: Array) -> Array:
        return jnp.ones_like(q[0])

    def vertex(self, k: Array, q: Array) -> Array:
        return jnp.sqrt(2 * math.sqrt(2) * math.pi * self.alpha) / jnp.sqrt(_square(q))


def _square(k: Array) -> Array:
    return k[0] * k[0] + k[1] * k[1] + k[2] * k[2]  # spelt out, since XLA fuses no reduction
