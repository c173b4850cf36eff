"""Where the collisions of a model are drawn."""

import math

import jax
import numpy as np
from jax.typing import DTypeLike

from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError, widen
from polaron_jax.methods.boltzmann.basis import THERMAL_RANGE, Basis, basis_for
from polaron_jax.methods.boltzmann.sampler import GAINS, HEATED, CollisionSampler, Draws, Start
from polaron_jax.methods.boltzmann.valleys import BOXES, Boxes, boxes_below
from polaron_jax.models.base import Model
from polaron_jax.models.cells import band_minima
from polaron_jax.models.geometry import geometry_of
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Task
from polaron_jax.xla.options import quick_jit

_WIDTHS = 1 / 200, 1 / 25  # of the Gaussian over T, for a cheap vertex and for a costly one
_COLDEST = 60  # ω / T, beyond which a rate leaves float32's range
_SHARED = 8  # collisions of each carrier, if the vertex is costly
_BATCH = 4096


def _matrices(model: Model, k: jax.Array) -> jax.Array:
    return jax.vmap(model.electron)(k).reshape(len(k), model.orbitals, -1)


def _draws(boxes: Boxes, density: np.ndarray, dtype: np.dtype) -> Draws:
    volume = (boxes.side / (2 * np.pi)) ** boxes.centre.shape[1]
    odds = density * volume / (density @ volume)
    parts = odds.cumsum(), volume / odds
    return Draws(*(_padded(x, dtype) for x in parts))


def _padded(values: Numbers, dtype: DTypeLike) -> Numbers:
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

    def levels(k: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(matrices(k)) - edge

    edge = band_minima(matrices, dim)[0].energy if is_periodic else 0.0
    states = request.preview.cold_states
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
        phonons.min() + 2 * THERMAL_RANGE * temperature + strongest,
    )
    top = highest + THERMAL_RANGE * temperature
    boxes = boxes_below(lambda k: levels(k)[..., 0], dim, top, temperature, is_periodic)
    band_top = (
        -band_minima(lambda k: -matrices(k), dim)[0].energy - edge if is_periodic else math.inf
    )
    if not band_top > 1e-6 * highest:
        raise InputError("the band is flat, so Boltzmann's carrier has no velocity")
    scale = min(temperature, band_top / THERMAL_RANGE)  # a narrow band is full below T
    nodes, pocket, patch, parent, valleys = basis_for(
        levels, boxes, temperature, strongest, is_periodic
    )
    near_edge = (boxes.lowest + temperature / 2) ** (-(dim - 1) / 2)
    beyond = np.maximum(boxes.lowest - highest, 0)
    width = max(_WIDTHS[model.is_costly] * scale, highest / GAINS / 4)
    return Start(
        _padded(boxes.centre, dtype),
        _padded(boxes.side, dtype),
        _draws(boxes, near_edge * (np.exp(-boxes.lowest / (HEATED * temperature)) + 1e-6), dtype),
        _draws(boxes, near_edge * np.exp(-beyond / (2.5 * temperature)), dtype),
        steps.astype(dtype),
        dtype.type(edge),
        dtype.type(temperature),
        dtype.type(width),
        np.linspace(-8 * width, highest + 8 * width, GAINS + 1, dtype=dtype),
        np.asarray(model.source.softest(dtype), dtype).reshape(1, -1),
        Basis(
            nodes.astype(dtype),
            _padded(pocket, np.int32),
            _padded(patch, np.int32),
            parent.astype(np.int32),
            valleys.astype(dtype),
        ),
        model.source.directed(),
    )


def set_up(request: Request) -> tuple[CollisionSampler, Task]:
    start, model = (
        _start(request, geometry_of(request.model).steps),
        request.hamiltonian.cold,
    )
    is_costly = model.is_costly
    bytes_each = 4096 * request.batch.itemsize * (1 + 16 * is_costly)
    width = request.batch._replace(cost=1).width(
        bytes_each, 1024 if is_costly else 2048, 2**19, "of collisions"
    )
    sampler = CollisionSampler(**width, ends=min(width["lanes"], _SHARED) if is_costly else 1)
    return sampler, request.bare_task(Purpose.BOLTZMANN, 0, start)._replace(model=model)
