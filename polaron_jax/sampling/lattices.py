"""Randomly shifted rank-1 lattices, and a smooth map of the torus that draws them to the weight.

For a smooth periodic integrand their error falls faster than any power of the number of points.
They are extensible: the first 2^m points are a rule for every m (Hickernell, Hong, L'Écuyer and
Lemieux, SIAM J. Sci. Comput. 22, 1117, 2000).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from polaron_jax.randomness import threefry, to_uniform
from polaron_jax.sampling.sobol import reverse_bits
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import angle, sincos_turns

# From `python -m kernels.lattice_search`.
GENERATOR = np.array(
    [
        1,
        2963013,
        1121293,
        30937,
        1974005,
        3302449,
        2040637,
        3767525,
        2144693,
        1925165,
        2972105,
        499069,
        3368133,
        2126713,
        32137,
        1633645,
    ],
    np.uint32,
)
# By the number of lines in one dimension. From `python -m kernels.chain_lattice_search`.
CHAIN_GENERATORS = {
    5: (3730833409, 3778761373, 165400939, 1375753939, 1219309661),
    6: (4186963969, 3586592679, 315932117, 749803215, 4248498213, 3460512283),
}
_BOLDNESS = 0.7  # of the first moment; a map that follows the weight fully makes it rougher
_CHAIN_BOLDNESS = 0.5  # a chain's rule is made for sums of momenta, which a strong map blurs
_STRONGEST = 0.9  # of a map, whose density then varies by a factor of 360


def generating_vector(dimensions: int, for_chain: bool = False) -> np.ndarray:
    """`for_chain`: every dimension but the last is the momentum of one line."""
    if for_chain:
        return np.array([*CHAIN_GENERATORS[dimensions - 1], GENERATOR[dimensions - 1]], np.uint32)
    return GENERATOR[:dimensions]


def lattice(
    key: Array, stream: Array, first: Array, generator: np.ndarray, lanes: int, dtype: DTypeLike
) -> Array:
    """Points `first` to `first + lanes` of one randomisation, with shape (dimensions, lanes)."""
    shift, _ = threefry(key, jnp.arange(len(generator), dtype=np.uint32), stream)
    within_batch = generator[:, None] * reverse_bits(np.arange(lanes, dtype=np.uint32))[None]
    return to_uniform(within_batch + (shift + generator * reverse_bits(first))[:, None], dtype)


def uniform_map(coordinates: int, dtype: np.dtype) -> Array:
    """For each coordinate, the real and the imaginary part of a point in the unit disc."""
    return jnp.zeros((2, coordinates), dtype)


def draw(centres: Array, u: Array) -> tuple[Array, Array]:
    """Möbius maps of the circle: the points, and their density on each coordinate."""
    x, y = centres[:, :, None]

    def turned() -> tuple[Array, Array]:
        sine, cosine = sincos_turns(u)
        return 1 + x * cosine + y * sine, x * sine - y * cosine

    real, imaginary = stored(turned)
    point = u - angle(real, imaginary) / math.pi
    density = (real * real + imaginary * imaginary) / (1 - x * x - y * y)
    return stored(lambda: (point - jnp.floor(point), density))


def fitted(centres: Array, x: Array, weight: Array, share: Array, for_chain: bool) -> Array:
    """`centres`, moved by `share` of the way to where the weighted points' mean direction is."""
    moments = jnp.stack(sincos_turns(x)[::-1]) * (weight / weight.sum())[None, None]
    wanted = moments.sum(-1)
    length = jnp.sqrt((wanted * wanted).sum(0, keepdims=True))
    wanted *= jnp.minimum(_CHAIN_BOLDNESS if for_chain else _BOLDNESS, _STRONGEST / length)
    return jnp.where(jnp.isfinite(wanted).all(), centres + share * (wanted - centres), centres)
