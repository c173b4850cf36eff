"""The learned density of the momenta: an autoregressive flow on the unit cube.

Each coordinate has a piecewise-linear density. Its knots are learned, and its heights are the
output of one hidden layer that has seen the earlier coordinates, so lines are correlated. The
density is continuous, which quasi-Monte Carlo points need. After Müller, McWilliams, Rousselle,
Gross and Novák, "Neural importance sampling" (2019).
"""

from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Shaped

from polaron_jax.evaluate.rows import pick, take
from polaron_jax.xla.fusion import stored

BINS = 16
HIDDEN = 16
BROAD_SHARE = 1 / 16  # of points drawn uniformly, so that a poor fit cannot hide weight
CONTINUUM_FILE, CONTINUUM_ORDER = Path(__file__).with_name("continuum_flow.npz"), 12
_UNROLLED = 3  # coordinates; more would save few kernels, and take long to compile


class Flow(NamedTuple):
    widths: Shaped[Array, "coordinates BINS"]  # logits
    bias: Shaped[Array, "coordinates BINS+1"]
    readout: Shaped[Array, "coordinates BINS+1 HIDDEN"]
    inputs: Shaped[Array, "coordinates features HIDDEN"]
    start: Shaped[Array, "HIDDEN"]


def uniform_flow(coordinates: int, dtype: DTypeLike) -> Flow:
    fixed = np.random.default_rng(0)  # only breaks the symmetry between hidden units
    flow = Flow(
        jnp.zeros((coordinates, BINS)),
        jnp.zeros((coordinates, BINS + 1)),
        jnp.zeros((coordinates, BINS + 1, HIDDEN)),
        jnp.asarray(fixed.normal(size=(coordinates, 3, HIDDEN)) / np.sqrt(coordinates)),
        jnp.asarray(fixed.normal(size=HIDDEN) / 2),
    )
    return jax.tree.map(lambda leaf: leaf.astype(dtype), flow)


def continuum_flow(dtype: np.dtype) -> Flow:
    """For an electron at rest in a polar continuum, from `python -m kernels.continuum_flow`."""
    with np.load(CONTINUUM_FILE) as weights:
        return Flow(*(weights[name].astype(dtype) for name in Flow._fields))


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _features(x: Array) -> tuple[Array, Array, Array]:
    """The coordinate, and cheap stand-ins for its sine and cosine."""
    centred = 2 * x - 1
    arch = 1 - centred * centred
    return centred, 2.6 * centred * arch, 2 * arch * arch - 1


def _activate(x: Array) -> Array:
    return x / (1 + jnp.abs(x))


def _heights(logits: Array) -> Array:
    return jnp.exp(jnp.clip(logits, -12, 12))


def _knots(flow: Flow) -> tuple[Array, Array]:
    """The knots, and the matrices that integrate heights from 0 up to each knot."""
    widths = jax.nn.softmax(8 * _activate(flow.widths / 8))
    below = np.tri(BINS + 1, BINS, -1).astype(widths.dtype)
    ends = (np.eye(BINS, BINS + 1) + np.eye(BINS, BINS + 1, 1)).astype(widths.dtype) / 2
    spans = below[None] * widths[:, None]
    return matmul(widths, below.T).at[:, -1].set(1), matmul(spans, ends[None])


class _Bin(NamedTuple):
    """The bin that each member of a batch falls into."""

    left: Array  # the heights at its ends
    right: Array
    below: Array  # the mass before it
    knot: Array
    next_knot: Array
    total: Array  # the mass of all bins


def _find_by_index(heights: Array, knots: Array, integrate: Array, u: Array, broad: Array) -> _Bin:
    """For the CPU, where tables stay in the cache and small matrix products are fast."""
    mass = matmul(integrate, heights)
    passed = (jnp.where(broad, u >= knots[k], u * mass[-1] >= mass[k]) for k in range(1, BINS))
    index = stored(lambda: reduce(jnp.add, (step.astype(jnp.int32) for step in passed)))

    def entries() -> tuple[Array, ...]:
        ends = pick(heights, index), pick(heights, index + 1)
        return *ends, pick(mass, index), take(knots, index), take(knots, index + 1)

    left, right, below, knot, next_knot = stored(entries)
    return _Bin(left, right, below, knot, next_knot, mass[-1])


def _find_by_selects(heights: Array, knots: Array, u: Array, broad: Array) -> _Bin:
    """For an accelerator: element-wise throughout, so that it fuses into one kernel."""
    mass = [jnp.zeros_like(u)]
    for k in range(BINS):
        mass.append(mass[k] + (knots[k + 1] - knots[k]) * (heights[k] + heights[k + 1]) / 2)
    bins = [(heights[k], heights[k + 1], mass[k], knots[k], knots[k + 1]) for k in range(BINS)]
    found = bins[0]
    for k in range(1, BINS):
        passed = jnp.where(broad, u >= knots[k], u * mass[-1] >= mass[k])
        found = jax.tree.map(partial(jnp.where, passed), bins[k], found)
    return _Bin(*found, mass[-1])


def _invert(found: _Bin, u: Array, broad: Array) -> tuple[Array, Array]:
    """The point below which the share `u` of the mass lies, and the density there."""
    left, right, below, knot, next_knot, total = found
    width, margin = next_knot - knot, jnp.finfo(u.dtype).eps / 2
    rest = (u * total - below) / width
    height = jnp.sqrt(jnp.maximum(left * left + 2 * (right - left) * rest, 0))
    fraction = jnp.clip(jnp.where(broad, (u - knot) / width, 2 * rest / (left + height)), 0, 1)
    x = jnp.clip(knot + fraction * width, margin, 1 - margin)
    return x, (left * (1 - fraction) + right * fraction) / total


def draw(flow: Flow, u: Array, broad: Array, fused: bool) -> tuple[Array, Array, Array]:
    """Map uniform numbers (coordinates, batch) to points; `broad` members stay where they are.

    Returns the points, each coordinate's conditional density there, and the hidden layer.
    `fused` gives the same with fewer kernels and less memory traffic, for an accelerator.
    """

    def coordinate(state: Array, given: Any) -> tuple[Array, Any]:
        u, knots, integrate, bias, readout, inputs = given
        hidden = _activate(state)
        if fused:
            terms = (w[:, None] * unit[None] for w, unit in zip(readout.T, hidden, strict=True))
            heights = _heights(reduce(jnp.add, terms, bias[:, None]))
            found = _find_by_selects(heights, knots, u, broad)
        else:
            heights = stored(lambda: _heights(bias[:, None] + matmul(readout, hidden)))
            found = _find_by_index(heights, knots, integrate, u, broad)
        x, density = stored(lambda: _invert(found, u, broad))
        if fused:  # or every later coordinate would compute this one again
            x, density = lax.optimization_barrier((x, density))
        for weights, feature in zip(inputs, _features(x), strict=True):
            state = state + weights[:, None] * feature[None]
        return state, (x, density)

    start = jnp.broadcast_to(flow.start[:, None], (HIDDEN, u.shape[1]))
    given = (u, *_knots(flow), flow.bias, flow.readout, flow.inputs)
    state, (x, densities) = lax.scan(coordinate, start, given, unroll=_UNROLLED if fused else 1)
    return x, densities, _activate(state)


def log_density(flow: Flow, x: Array) -> tuple[Array, Array]:
    """The log density at points (coordinates, batch), and the hidden layer: for training."""
    pushes = matmul(flow.inputs.mT, jnp.stack(_features(x), 1))
    earlier = np.tri(len(x) + 1, len(x), -1).astype(x.dtype)
    states = matmul(earlier, pushes.reshape(len(x), -1)).reshape(-1, *pushes.shape[1:])
    hidden = _activate(flow.start[None, :, None] + states)
    heights = _heights(flow.bias[:, :, None] + matmul(flow.readout, hidden[:-1]))
    knots, integrate = _knots(flow)
    left, right = knots[:, :-1, None], knots[:, 1:, None]
    fraction = (x[:, None] - left) / (right - left)
    inside = (left <= x[:, None]) & (x[:, None] < right)
    pieces = jnp.where(inside, heights[:, :-1] * (1 - fraction) + heights[:, 1:] * fraction, 0)
    height = matmul(jnp.ones((len(x), 1, BINS), x.dtype), pieces)[:, 0]
    return jnp.log(height / matmul(integrate[:, -1:], heights)[:, 0]).sum(0), hidden[-1]


def with_broad_share(density: Array, broad: Array | float = 1.0) -> Array:
    return BROAD_SHARE * broad + (1 - BROAD_SHARE) * density
