"""The spectral function on the real axis."""

import os
from contextlib import suppress
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, check_one_positive, check_order
from polaron_jax.methods.call import Call
from polaron_jax.models.base import Model
from polaron_jax.observables.table import answer
from polaron_jax.probing.extent import extent
from polaron_jax.results.types import Spectrum
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.request import Request, as_grid
from polaron_jax.runtime.session import features_for

_TAILS = 8  # times η, on each side of a default range


def spectrum(
    key: Any,
    model: Model,
    p: ArrayLike,
    frequency: ArrayLike,
    *,
    eta: float,
    temperature: float | str = 0,
    method: str | None = None,
    order: int | None = None,
    sizes: Any = None,
    samples: int | None = None,
    seconds: float | None = None,
    rel_error: float | None = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Spectrum:
    """The spectral function A(p, ω + iη) at the real frequencies `frequency`.

    `method` is "dynamics", in real time on a lattice; "ritz", with states of up to `order` / 2
    phonons; or "cumulant", an approximation. By default the library takes the first that it can
    afford. Under `jit`, `vmap` or `grad`, give the `sizes` of a real-time result for a like model.

    `temperature` is in the model's unit of energy, or for a model with units as in "300K". The
    budget is for the whole grid, and `rel_error` refers to its summed error over its summed A. The
    other arguments are those of `sigma_tau`.
    """
    budget, grid = Budget(samples, seconds, rel_error), as_grid("frequency", frequency, real=True)
    check_one_positive("eta", eta)
    if order is not None:
        check_order(order, limits.SPECTRUM_ORDER)
    if method is None and not features_for(checkpoint).real_time:
        method = "ritz"
    options: dict[str, Any] = {"chains": chains, "checkpoint": checkpoint, "grid": grid, "eta": eta}
    request = Request(key, model, p, 2, temperature=temperature, **options)
    return answer(
        "spectrum", method, Call(request, budget, eta, progress, order=order, sizes=sizes)
    )


def default_grid(model: Model, momenta: np.ndarray, eta: float, temperature: float) -> np.ndarray:
    """Frequencies that hold nearly all of the spectrum at each of `momenta`, and resolve η."""
    check_one_positive("eta", eta)
    ends: list[float] = []
    for p in momenta:
        request = Request(0, model, p, 2, temperature=temperature)
        ends += map(request.units.outward, extent(request.one_phonon)[:2])
    if model.space.is_periodic and request.one_phonon.rough_phonons() > 1:
        # A self-trapped polaron lies far below the weight, and a little below the adiabatic one.
        with suppress(InputError):
            limit = request.adiabatic
            ends.append(request.units.outward(limit.energy - 0.1 * limit.state.elastic))
    low, high = min(ends) - _TAILS * eta, max(ends) + _TAILS * eta
    return np.linspace(low, high, int(np.clip(3 * (high - low) / eta, 101, limits.GRID_POINTS)))
