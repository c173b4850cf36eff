"""The guide ψ(S) that steers a population towards the sets S of open lines that matter.

log ψ is a sum over the lines, plus a term for the whole set that depends on the number n of lines,
on the electron's energy, on how many lines are slow, and on the momentum K that those carry. Any
positive guide leaves the results exact; a good one makes them precise. It is linear in nearly all
its weights. Every feature is bounded, so that a hard line weighs the inverse of its energy however
the weights are trained: any other power would give the walkers' growth a heavy tail.

Every weight has a last axis of length one, which stands for the walkers.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Shaped

from polaron_jax.models.base import Model
from polaron_jax.models.spaces import Components
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import sincos_turns

_COUNT_FEATURES = 5
_SET_FEATURES = 12
_FAR = 4  # widths: the scale of the features that reach furthest in energy
_SMALLEST = 1e-30  # stands in for zero under a logarithm


class Scales(NamedTuple):
    """What brings the guide's features near one. They are fixed before training."""

    threshold: Array
    floor: Array  # the bottom of the bare band
    phonon: Array  # a typical phonon's energy
    width: Array  # a typical segment's energy, above the polaron's
    crowd: Array  # a typical number of open lines, at least one


class Guide(NamedTuple):
    line: Shaped[Array, "line_features 1"]
    branch: Shaped[Array, "branches 1"]
    slowness: Shaped[Array, "2 1"]  # which lines count towards K
    metric: Shaped[Array, "dim 1"]  # the log of K's scale along each axis
    step: Shaped[Array, "count_features 1"]  # log ψ gains this from n to n + 1 lines
    whole: Shaped[Array, "set_features count_features 1"]


class Mode(NamedTuple):
    """A line, as the guide sees it."""

    momentum: Components
    branch: Array | None
    phonon: Array
    alone: Array  # the energy of the state that has only this line
    size: Array  # of its vertex, whatever the electron's momentum
    own_size: Array  # of its vertex at p


def weak_coupling_guide(model: Model, dtype: np.dtype) -> Guide:
    """Each line weighs its vertex over its energy, as in first-order perturbation theory."""
    one: Any = np.ones((), dtype)
    mode = Mode((one,) * model.dim, None, one, one, one, one)
    count = len(jax.eval_shape(lambda: line_features(model, Scales(*[one] * 5), mode)))
    shapes = Guide(
        *((count, 1), (model.branches, 1), (2, 1), (model.dim, 1)),  # type: ignore[arg-type]
        *((_COUNT_FEATURES, 1), (_SET_FEATURES, _COUNT_FEATURES, 1)),  # type: ignore[arg-type]
    )
    guide = Guide(*(jnp.zeros(shape, dtype) for shape in shapes))
    slowness = jnp.asarray([[-1], [1]], dtype)
    return guide._replace(slowness=slowness, whole=guide.whole.at[0, 0].set(1))


def _dot(weights: Array, features: Any) -> Array:
    """`weights` are rows of length one or walkers, and `features` end in an axis of walkers."""
    return reduce(jnp.add, (_like(w, x) * x for w, x in zip(weights, features, strict=True)))


def _like(weight: Array, feature: Array) -> Array:
    return jnp.expand_dims(weight, range(jnp.ndim(feature) - weight.ndim))


def line_features(model: Model, scales: Scales, mode: Mode) -> list[Array]:
    excess = jnp.maximum(mode.alone - scales.threshold, 0)
    broad, narrow = 1 + excess / scales.width, 1 + excess / scales.phonon
    features = [jnp.ones_like(broad), jnp.log(broad / (_FAR + broad)), 1 / broad, 1 / broad**2]
    features += [jnp.log(narrow / broad), 1 / narrow]
    features.append(jnp.log(jnp.abs(mode.phonon) / scales.phonon + 1e-3))
    if model.vertex_depends_on_k:
        features.append(mode.own_size / jnp.maximum(mode.size, _SMALLEST))
    if not model.space.is_periodic:
        return features + [q / broad for q in model.space.natural(mode.momentum)]
    for q in mode.momentum:
        sine, cosine = sincos_turns(q / (2 * math.pi))
        features += [sine, cosine, sine * cosine, cosine * cosine]
    return features


def log_bare_line(scales: Scales, mode: Mode) -> Array:
    return -jnp.log(scales.width + jnp.maximum(mode.alone - scales.threshold, 0))


def log_line(model: Model, guide: Guide, scales: Scales, mode: Mode) -> Array:
    """What one line adds to log ψ, apart from the log of its vertex's size."""
    total = _dot(guide.line, line_features(model, scales, mode)) + log_bare_line(scales, mode)
    if mode.branch is None:
        return total
    return total + _dot(guide.branch, [mode.branch == b for b in range(model.branches)])


def line_sums(model: Model, guide: Guide, scales: Scales, mode: Mode) -> Components:
    """What one line adds to K, to the count of slow lines, and to the energy of the hard ones."""
    excess = jnp.maximum(mode.alone - scales.threshold, 0) / scales.width
    speed = jnp.log(1 + excess)  # a fast line is soon reabsorbed, and so leaves the rest alone
    share = 1 / (1 + jnp.exp(_dot(guide.slowness, [jnp.ones_like(speed), speed])))
    share = share / jnp.sqrt(1 + scales.crowd)
    drift = model.space.natural(mode.momentum)
    parts = (_like(jnp.exp(m), q) * share * q for m, q in zip(guide.metric, drift, strict=True))
    return *parts, 1 / (1 + excess), excess * excess / (1 + excess)


def count_features(scales: Scales, count: Array) -> list[Array]:
    few, many = 1 / (1 + count), count / (count + scales.crowd) - 0.5
    return [jnp.ones_like(count), few, few * few, many, many * many]


def set_weights(guide: Guide, scales: Scales, counts: Array) -> Array:
    """What all sets of `counts` (..., walkers) lines share, on a new first axis.

    That is the weights of `log_set`, and last what log ψ gains with one more line.
    """
    table = jnp.concatenate([guide.whole, guide.step[None]])
    features = stored(lambda: count_features(scales, counts))
    return _dot(table.swapaxes(0, 1)[:, :, None], [x[None] for x in features])


def set_features(scales: Scales, electron: Array, gap: Array, sums: Components) -> list[Array]:
    """`gap` is the set's energy above the trial energy."""
    recoil = scales.width / (scales.width + jnp.maximum(electron - scales.floor, 0))
    *momentum, slow, hard = sums
    drift = 1 / (1 + reduce(jnp.add, (part * part for part in momentum)))
    far = scales.width / (scales.width + gap)
    soft = slow * (1 / (1 + scales.crowd))
    # Hard lines whose momenta cancel leave the set a small energy, and so a large weight.
    features = [jnp.log((2 + jnp.maximum(hard, 0)) * far), far, far**2]
    features += [recoil, recoil**2, drift, drift**2, recoil * drift]
    return features + [slow, soft * soft, soft * recoil, soft * drift]


def log_set(weights: Array, scales: Scales, electron: Array, gap: Array, sums: Components) -> Array:
    """The whole set's term."""
    return _dot(weights, set_features(scales, electron, gap, sums))
