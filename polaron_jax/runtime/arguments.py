"""Keys, directions, temperatures and grids as a caller gives them, and a result's origin."""

import json
import re
from numbers import Integral
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from polaron_jax import constants, limits
from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError, check_finite, check_integer, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.identity import is_built_in, program_of
from polaron_jax.models.user import LatticeModel
from polaron_jax.results.types import Origin

Key = int | jax.Array  # a seed, or a key of JAX's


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
    return float(typed[1]) * constants.KELVIN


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


def key_words(key: Any) -> Any:
    if isinstance(key, Integral):
        return np.array(divmod(check_integer("seed", key, 0, 2**63 - 1), 2**32), np.uint32)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise InputError(f"key must be one key, not {key.shape}; batch with jax.vmap")
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,):
        return key
    raise InputError(f"key must be a JAX random key or an integer seed, not {key!r}")


def unit_vector(direction: ArrayLike | None, momentum: Numbers, xp: ModuleType = np) -> Any:
    """By default along the momentum, or the first axis."""
    p = xp.asarray(momentum if xp is np else jax.lax.stop_gradient(momentum), float)
    if direction is None:
        vector = xp.where(p.any(), p, np.eye(len(p))[0])
    else:
        numbers = check_finite("direction", direction)
        vector = xp.ravel(
            xp.asarray(jax.lax.stop_gradient(direction) if numbers is None else numbers, float)
        )
        if vector.shape != p.shape or (numbers is not None and not numbers.any()):
            raise InputError(f"direction must be a non-zero vector with {len(p)} component(s)")
    return vector / xp.linalg.norm(vector)


def origin_of(model: Model, words: Any, **more: Any) -> Origin:
    physics = {**model.describe(), **more}
    if isinstance(model, LatticeModel) or not is_built_in(type(model)):
        physics["program"] = program_of(model)
    high, low = (int(word) for word in np.asarray(words))
    bits = 8 * np.dtype(jnp.result_type(float)).itemsize
    return Origin(
        json.dumps(physics, default=int), (high << 32 | low,), jax.default_backend(), bits
    )


def place_of(p: Any) -> str:
    return "p = " + ", ".join(f"{component:g}" for component in np.ravel(p))
