"""Where the collisions of a model are drawn, and the basis that they are summed in."""

import math

import jax
import numpy as np

from polaron_jax.checks import InputError, widen
from polaron_jax.methods.boltzmann.absorption import directed
from polaron_jax.methods.boltzmann.sampler import (
    BAND_CLASSES,
    GAINS,
    CollisionSampler,
    Draws,
    Start,
)
from polaron_jax.methods.boltzmann.valleys import BOXES, Boxes, boxes_below
from polaron_jax.models.base import Model
from polaron_jax.models.cells import band_minima
from polaron_jax.models.geometry import geometry_of
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Task
from polaron_jax.xla.options import quick_jit

_THERMAL_RANGE = 12  # times T, up to which carriers count
_FUNCTIONS, _MOST_NODES = 204, 24  # in the basis; and hats in that range, and above a phonon
_WIDTHS = 1 / 200, 1 / 25  # of the Gaussian over T, for a formula and for a crystal
_COLDEST = 60  # ω / T, beyond which a rate leaves float32's range
_SHARED = 8  # collisions of each carrier in a crystal
_BATCH, _MOST_VALLEYS = 4096, 12


def _matrices(model: Model, k: jax.Array) -> jax.Array:
    return jax.vmap(model.electron)(k).reshape(len(k), model.orbitals, -1)


def _nodes(scale: float, phonon: float, band_top: float, functions: int) -> np.ndarray:
    """The rate jumps where the strongest phonon can first be emitted, and last be absorbed."""
    jumps = [(phonon, 1), (band_top - phonon, -1)][
        : 1 + (band_top < _THERMAL_RANGE * scale + phonon)
    ]
    count = min(functions // (1 + len(jumps)) - 2, _MOST_NODES)
    inside = _THERMAL_RANGE * scale * np.linspace(0, 1, count) ** 2.5
    across = -np.array([0.02, 0.3]) * min(scale, phonon)
    nodes = np.concatenate(
        [inside, [2 * phonon], *(x + side * np.r_[inside, across] for x, side in jumps)]
    )
    nodes = np.sort(np.clip(nodes, 0, band_top))
    return nodes + 1e-4 * scale * np.arange(len(nodes))  # so that they rise


def _draws(boxes: Boxes, density: np.ndarray, dtype: np.dtype) -> Draws:
    volume = (boxes.side / (2 * np.pi)) ** boxes.centre.shape[1]
    odds = density * volume / (density @ volume)
    parts = odds.cumsum(), volume / odds
    return Draws(*(_padded(x, dtype) for x in parts))


def _padded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """To one size, so that all temperatures share their compiled code."""
    return values[np.minimum(np.arange(BOXES), len(values) - 1)].astype(dtype)


def _start(request: Request, steps: np.ndarray) -> Start:
    model, dtype = request.hamiltonian.cold, request.dtype
    temperature, dim = request.temperature / request.units.unit, model.dim
    is_periodic = model.space.is_periodic

    def matrices(k: np.ndarray) -> np.ndarray:
        count = math.prod(k.shape[:-1])
        batches = np.resize(k, (-(-count // _BATCH), _BATCH, dim)).astype(dtype)
        found = np.concatenate([quick_jit(_matrices, 0)(model, batch) for batch in batches])
        return widen(found[:count]).reshape(*k.shape[:-1], *found.shape[1:])

    minima = band_minima(matrices, dim, 6 * temperature) if is_periodic else []
    edge = minima[0].energy if minima else 0.0
    states = request.cold_states
    strength = states.levels()[1].sum(1) * (states.phonon > 0)
    phonons = states.phonon[strength > 0]
    absorbed = strength[strength > 0] / np.expm1(np.minimum(phonons / temperature, 2 * _COLDEST))
    if not len(phonons) or phonons.min() > _COLDEST * temperature:
        raise InputError(
            "no phonon scatters the carrier at this temperature, so its mobility is infinite"
        )
    strongest = float(np.quantile(phonons, 0.7, weights=absorbed * phonons, method="inverted_cdf"))
    highest = min(
        1.02 * phonons.max(),
        phonons.min() + 2 * _THERMAL_RANGE * temperature + strongest,
    )
    top = highest + _THERMAL_RANGE * temperature
    boxes = boxes_below(
        lambda k: np.linalg.eigvalsh(matrices(k))[..., 0] - edge, dim, top, temperature, is_periodic
    )
    band_top = (
        -band_minima(lambda k: -matrices(k), dim)[0].energy - edge if is_periodic else math.inf
    )
    if not band_top > 1e-6 * highest:
        raise InputError("the band is flat, so Boltzmann's carrier has no velocity")
    scale = min(temperature, band_top / _THERMAL_RANGE)  # a narrow band is full below T
    functions = _FUNCTIONS // (dim * (1 + min(model.orbitals, BAND_CLASSES)))
    near_edge = (boxes.lowest + temperature / 2) ** (-(dim - 1) / 2)
    beyond = np.maximum(boxes.lowest - highest, 0)
    width = max(_WIDTHS[model.is_crystal] * scale, highest / GAINS / 4)
    return Start(
        _padded(boxes.centre, dtype),
        _padded(boxes.side, dtype),
        _draws(boxes, near_edge * (np.exp(-boxes.lowest / (1.7 * temperature)) + 1e-6), dtype),
        _draws(boxes, near_edge * np.exp(-beyond / (2.5 * temperature)), dtype),
        np.array([k for k, _ in minima[:_MOST_VALLEYS]], dtype).reshape(-1, dim),
        steps.astype(dtype),
        dtype.type(edge),
        dtype.type(temperature),
        dtype.type(width),
        np.linspace(-8 * width, highest + 8 * width, GAINS + 1, dtype=dtype),
        _nodes(scale, strongest, band_top, functions).astype(dtype),
        directed(model.source) if model.is_crystal else None,
    )


def set_up(request: Request) -> tuple[CollisionSampler, Task]:
    start, model = (
        _start(request, geometry_of(request.model).steps),
        request.hamiltonian.cold,
    )
    is_costly = model.is_crystal
    bytes_each = 4096 * request.batch.itemsize * (1 + 16 * is_costly)
    width = request.batch._replace(cost=1).width(
        bytes_each, 1024 if is_costly else 2048, 2**19, "of collisions"
    )
    sampler = CollisionSampler(**width, ends=min(width["lanes"], _SHARED) if is_costly else 1)
    return sampler, request.bare_task(Purpose.BOLTZMANN, 0, start)._replace(model=model)
