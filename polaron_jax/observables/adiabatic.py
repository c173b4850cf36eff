"""The polaron with classical ions."""

import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.checks import ConvergenceWarning, InputError
from polaron_jax.methods.gradient import Change, Physics, Slope, carrying
from polaron_jax.methods.staging import in_numpy
from polaron_jax.models.base import Model
from polaron_jax.models.cells import momenta_of
from polaron_jax.models.geometry import geometry_of
from polaron_jax.models.stencils import all_terms
from polaron_jax.probing.units import Units
from polaron_jax.results.types import Adiabatic
from polaron_jax.runtime.request import Request

_NOT_LOCALISED = "nothing localises: with classical ions, the lowest state is a wave of the band"
_ONLY_ENERGY = Slope("the adiabatic polaron has a gradient only for its energy")


def adiabatic(model: Model) -> Adiabatic:
    """Landau and Pekar's polaron: the lowest of the minima that several starts lead to.

    A model with `sites` is solved on that lattice, also under `jit`, `vmap` and `grad`. Any other
    is solved on growing lattices, and extrapolated. Nothing is sampled.
    """
    request = Request(0, model, 0, 2)
    if request.traced:
        return _traced(request)
    lattices, limit, units = request.lattices, request.adiabatic, request.units
    messages = [] if limit.localised else [_NOT_LOCALISED]
    if limit.doubt:
        messages.append(f"the adiabatic polaron has not converged: {limit.doubt}")
        warnings.warn(messages[-1], ConvergenceWarning, stacklevel=2)
    origin = replace(request.origin(), seeds=())
    return Adiabatic(
        **_in_users_units(_numbers(lattices, limit), units),
        lattice=geometry_of(model).steps if model.space.is_periodic else lattices.steps,
        sizes=tuple(limit.rungs),
        energies=tuple(float(units.outward(energy)) for energy in limit.rungs.values()),
        seconds=time.perf_counter() - request.started,
        warnings=(*messages, *lattices.notes, *request.notes),
        parameters=origin.parameters,
        origin=origin,
    )


def _numbers(lattices: Any, limit: Any) -> dict[str, Any]:
    shape, density = limit.cell.shape, np.abs(limit.state.wave) ** 2
    displacement = lattices.displacement(limit.cell, limit.state.field)
    peak = np.unravel_index(density.sum(-1).argmax(), shape)

    def in_the_middle(values: np.ndarray) -> np.ndarray:
        return np.roll(values, np.array(shape) // 2 - peak, tuple(range(len(shape))))

    names = "energy", "eigenvalue", "phonons", "truncation"
    return {
        **{name: float(getattr(limit, name)) for name in names},
        "localised": limit.localised,
        "converged": not limit.doubt,
        "density": in_the_middle(density),
        "displacement": in_the_middle(displacement.reshape(shape + displacement.shape[1:])),
    }


def _in_users_units(numbers: dict[str, Any], units: Units) -> dict[str, Any]:
    levels = {name: units.outward(numbers[name]) for name in ("energy", "eigenvalue")}
    return numbers | levels | {"truncation": units.unit * numbers["truncation"]}


class _Conjugates(NamedTuple):
    """What multiplies the band, the phonons and the coupling in the energy of a fixed state."""

    band: Any  # (k, a, b)
    phonon: Any  # (q, branches)
    coupling: Any  # (q, terms, branches)


def _traced(request: Request) -> Adiabatic:
    """The host finds the state. The energy is stationary in it, so its gradient needs no more."""
    from polaron_jax.probing.adiabatic import solve_adiabatic  # SciPy is slow to import
    from polaron_jax.probing.tabulated import TabulatedLattices, TracedLattices

    model, physics = request.hamiltonian, (request.hamiltonian, request.momentum)
    traced = TracedLattices(request.frozen[0].cold)
    shape: Any = traced.own
    terms = all_terms(traced.offsets, model.orbitals)[0]

    def unknown(*axes: int) -> np.ndarray:
        return np.full((np.prod(shape), *axes), np.nan)

    failed = dict.fromkeys(("energy", "eigenvalue", "phonons", "truncation"), np.nan) | {
        "localised": False,
        "converged": False,
        "density": unknown(model.orbitals).reshape(*shape, -1),
        "displacement": unknown(model.branches).reshape(*shape, -1),
    }
    matrix, coupling = (
        unknown(model.orbitals, model.orbitals),
        unknown(len(terms.row), model.branches),
    )
    like = failed, _Conjugates(matrix + 0j, unknown(model.branches), coupling + 0j)

    def solved(tables: Any) -> Any:
        try:
            lattices = TabulatedLattices(traced, tables)
            limit = solve_adiabatic(lattices)
        except InputError:
            return like
        return _numbers(lattices, limit), _conjugates(replace(limit.cell, terms=terms), limit.state)

    numbers, conjugates = in_numpy(solved, like, traced.tables())
    numbers["energy"] += carrying(Slope(_of_energy, conjugates), physics)
    for name in ("eigenvalue", "phonons", "density", "displacement"):
        numbers[name] += carrying(_ONLY_ENERGY, physics)
    numbers = _in_users_units(numbers, request.units)
    rest: Any = {
        "sizes": shape[:1],
        "energies": (numbers["energy"],),
        "seconds": None,
        "parameters": None,
    }
    return Adiabatic(**numbers, **rest, lattice=geometry_of(request.model).steps, warnings=())


def _conjugates(cell: Any, state: Any) -> _Conjugates:
    wave = state.wave.reshape(cell.cells, -1, 1)
    waves, densities = cell.to_momenta(wave), cell.to_momenta(cell.densities(wave, wave))
    parts = (
        waves.conj() * waves.mT,
        np.abs(state.field) ** 2 / 4,
        densities.conj() * state.field[:, None],
    )
    return _Conjugates(*(x / cell.cells for x in parts))


def _of_energy(change: Change, conjugates: _Conjugates) -> Array:
    from polaron_jax.probing.tabulated import TracedLattices

    def energy(physics: Physics) -> Array:
        lattices: Any = TracedLattices(physics[0].cold)
        phonon, _, coupling = lattices.modes(lattices.own)
        pairs = zip(
            (lattices.band(momenta_of(lattices.own)), phonon, coupling), conjugates, strict=True
        )
        return jnp.stack([(x * y).real.sum() for x, y in pairs]).sum()

    return change.of(energy)
