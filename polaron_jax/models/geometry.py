"""Where a model's cells and orbitals lie, which only a current needs to know."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax import constants
from polaron_jax.models.base import Model


class Geometry(NamedTuple):
    steps: Shaped[np.ndarray, "dim dim"]  # its rows are the lattice vectors
    centres: Shaped[np.ndarray, "orbitals dim"]  # in lattice vectors
    mobility_unit: float  # e (unit of length)² / ħ


def geometry_of(model: Model) -> Geometry:
    steps = np.asarray(getattr(model, "lattice", np.eye(model.dim)), float)[
        : model.dim, : model.dim
    ]
    given = getattr(model, "centres", None)
    centres = np.zeros((model.orbitals, model.dim)) if given is None else np.asarray(given, float)
    if not model.has_units:
        return Geometry(steps, centres, 1.0)
    unit = constants.MOBILITY / (2 * constants.KINETIC)
    return Geometry(steps, centres[:, : model.dim] @ np.linalg.inv(steps), unit)
