"""Temperatures and grids, as a caller gives them."""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, check_finite, is_traced
from polaron_jax.constants import KELVIN
from polaron_jax.models.base import Model


def as_temperature(value: Any, model: Any) -> Any:
    """In the model's unit of energy, from that or from a text such as "300K"."""
    if not isinstance(value, str):
        return value
    if not (typed := re.fullmatch(r"\s*(\d+\.?\d*(e[-+]?\d+)?)\s*K\s*", value, re.IGNORECASE)):
        raise InputError(f'temperature must be a number, or kelvin as in "300K", not {value!r}')
    if not (isinstance(model, Model) and model.has_units):
        raise InputError(
            f"temperature: {type(model).__name__} has no unit of its own, so give the temperature "
            "in that of its energies, without K"
        )
    return float(typed[1]) * KELVIN


def as_grid(name: str, value: Any, *, real: bool) -> Any:
    """Times or frequencies as an array: of NumPy doubles, unless they are traced."""
    numbers = check_finite(name, value, real=real)
    grid = jnp.asarray(value) if is_traced(value) or numbers is None else numbers
    if not 1 <= grid.size <= limits.GRID_POINTS:
        raise InputError(
            f"{name} has {grid.size} values; it needs at least one, and the limit is "
            f"{limits.GRID_POINTS}"
        )
    if is_traced(grid):
        return grid.astype(jnp.result_type(grid, float))
    return grid.astype(np.result_type(grid, float))
