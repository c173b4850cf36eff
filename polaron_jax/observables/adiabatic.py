"""The polaron with classical ions."""

import time
import warnings

import numpy as np

from polaron_jax.checks import ConvergenceWarning, InputError
from polaron_jax.models.base import Model
from polaron_jax.models.geometry import geometry_of
from polaron_jax.results.types import Adiabatic
from polaron_jax.runtime.request import Request

_NOT_LOCALISED = "nothing localises: with classical ions, the lowest state is a wave of the band"


def adiabatic(model: Model) -> Adiabatic:
    """Landau and Pekar's polaron: the lowest of the minima that several starts lead to.

    A model with `sites` is solved on that lattice. Any other is solved on growing lattices, and
    extrapolated. Nothing is sampled, and the call does not work under `jit`, `vmap` or `grad`.
    """
    request = Request(0, model, 0, 2)
    if request.traced:
        raise InputError("adiabatic cannot run under jit, vmap or grad")
    lattices, units = request.lattices, request.units
    limit = request.adiabatic
    messages = [] if limit.localised else [_NOT_LOCALISED]
    if limit.doubt:
        messages.append(f"the adiabatic polaron has not converged: {limit.doubt}")
        warnings.warn(messages[-1], ConvergenceWarning, stacklevel=2)
    shape, density = limit.cell.shape, np.abs(limit.state.wave) ** 2
    displacement = lattices.displacement(limit.cell, limit.state.field)
    peak = np.unravel_index(density.sum(-1).argmax(), shape)

    def in_the_middle(values: np.ndarray) -> np.ndarray:
        return np.roll(values, np.array(shape) // 2 - peak, tuple(range(len(shape))))

    return Adiabatic(
        energy=float(units.outward(limit.energy)),
        eigenvalue=float(units.outward(limit.eigenvalue)),
        phonons=float(limit.phonons),
        truncation=float(units.unit * limit.truncation),
        localised=limit.localised,
        converged=not limit.doubt,
        density=in_the_middle(density),
        displacement=in_the_middle(displacement.reshape(shape + displacement.shape[1:])),
        lattice=geometry_of(model).steps if hasattr(model, "lattice") else lattices.steps,
        sizes=tuple(limit.rungs),
        energies=tuple(float(units.outward(energy)) for energy in limit.rungs.values()),
        seconds=time.perf_counter() - request.started,
        warnings=(*messages, *request.notes),
        parameters=request.origin().parameters,
    )
