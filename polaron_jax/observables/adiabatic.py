"""The polaron with classical ions."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from polaron_jax import limits
from polaron_jax.checks import ConvergenceWarning, InputError, check_integer
from polaron_jax.methods.gradient import Change, Physics, Slope, carrying
from polaron_jax.models.base import Model
from polaron_jax.models.cells import momenta_of
from polaron_jax.models.stencils import all_terms
from polaron_jax.probing.endless import refuse_endless_well
from polaron_jax.probing.units import Units
from polaron_jax.results.types import Adiabatic
from polaron_jax.runtime.request import Request, checked_request
from polaron_jax.xla.host import on_host
from polaron_jax.xla.precision import all_digits

_NOT_LOCALISED = "nothing localises: with classical ions, the lowest state is a wave of the band"
_ONLY_ENERGY = Slope("the adiabatic polaron has a gradient only for its energy")


def adiabatic(model: Model, *, sizes: Sequence[int] | None = None) -> Adiabatic:
    """Landau and Pekar's polaron: the lowest of the minima that several starts lead to.

    A model with `sites` is solved on that lattice. Any other is solved on growing lattices, and
    extrapolated; or on those with the given `sizes` on an axis, of which the last gives the result.
    Under `jit`, `vmap` and `grad`, a lattice model needs the one or the other. Nothing is sampled.
    """
    request = checked_request(0, model, 0, 2)
    given = _checked_sizes(sizes, request)
    if request.is_checkable:
        refuse_endless_well(request.checked, needs_weight=False)
    if request.traced:
        with all_digits():
            return _traced(request, given)
    from polaron_jax.probing.adiabatic import solve_adiabatic  # SciPy is slow to import

    lattice, units = request.preview.lattice, request.units
    limit = solve_adiabatic(lattice, given=given) if given else request.preview.adiabatic
    messages = [] if limit.localised else [_NOT_LOCALISED]
    if limit.doubt:
        messages.append(f"the adiabatic polaron has not converged: {limit.doubt}")
        warnings.warn(messages[-1], ConvergenceWarning, stacklevel=2)
    origin = replace(request.origin(), seeds=())
    return Adiabatic(
        **_in_users_units(_numbers(lattice, limit), units),
        lattice=lattice.geometry.steps,
        sizes=tuple(limit.rungs),
        energies=tuple(float(units.outward(energy)) for energy in limit.rungs.values()),
        seconds=time.perf_counter() - request.started,
        warnings=(*messages, *lattice.notes, *request.notes),
        parameters=origin.parameters,
        origin=origin,
    )


def _checked_sizes(sizes: Sequence[int] | None, request: Request) -> tuple[int, ...]:
    is_finite = bool(request.model.space.sites)
    if sizes is None and (is_finite or not request.traced):
        return ()
    if is_finite:
        raise InputError("sizes do not apply to a model with sites, which is solved on those")
    listed = sizes if sizes is not None and np.ndim(sizes) == 1 else ()
    given = tuple(check_integer("sizes", size, 2, limits.CELLS) for size in listed)
    if len(given) < 2 or np.any(np.diff(given) <= 0):
        raise InputError(
            "sizes must be two or more growing numbers of cells on an axis, as in sizes=(16, 32). "
            "Under jit, vmap or grad, a model without sites needs them"
        )
    return given


def _numbers(lattice: Any, limit: Any) -> dict[str, Any]:
    shape, density = limit.cell.shape, np.abs(limit.state.wave) ** 2
    displacement = lattice.displacement(limit.cell, limit.state.field)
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

    twist: Float[np.ndarray, "dim"]  # of the momenta k
    band: Complex[np.ndarray, "k a b"]
    phonon: Float[np.ndarray, "q branches"]
    coupling: Complex[np.ndarray, "q terms branches"]


def _traced(request: Request, given: tuple[int, ...]) -> Adiabatic:
    """The host finds the state. The energy is stationary in it, so its gradient needs no more."""
    from polaron_jax.probing.adiabatic import solve_adiabatic  # SciPy is slow to import
    from polaron_jax.probing.localisation import search_shape
    from polaron_jax.probing.table_lattice import traced_lattice

    model, physics = request.hamiltonian, (request.hamiltonian, request.momentum)
    traced = traced_lattice(request.frozen[0].cold, request.preview.geometry)
    shapes = [traced.sites] if traced.sites else [(size,) * model.dim for size in given]
    shape = shapes[-1]
    if np.prod(shape) > traced.largest:
        raise InputError(
            f"under jit, vmap or grad, this model has a limit of {traced.largest:,} cells"
        )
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
    like: tuple[dict[str, Any], _Conjugates] = (
        failed,
        _Conjugates(np.zeros(model.dim), matrix + 0j, unknown(model.branches), coupling + 0j),
    )

    def solved(lattice: Any) -> Any:
        try:
            limit = solve_adiabatic(lattice, given=given)
        except InputError:
            return like
        return _numbers(lattice, limit), _conjugates(replace(limit.cell, terms=terms), limit.state)

    def energy(conjugates: _Conjugates, physics: Physics) -> Array:
        lattice = traced_lattice(physics[0].cold, request.preview.geometry)
        phonon, _, coupling = lattice.modes(shape)
        band = lattice.band(conjugates.twist[None] + momenta_of(shape))
        pairs = zip((band, phonon, coupling), conjugates[1:], strict=True)
        return jnp.stack([(x * y).real.sum() for x, y in pairs]).sum()

    def of_energy(change: Change, conjugates: _Conjugates) -> Array:
        return change.of(partial(energy, conjugates))

    tabulated = traced.tabulated({*shapes, search_shape(shapes[0])})
    numbers, conjugates = on_host(solved, like, tabulated)
    numbers["energy"] += carrying(Slope(of_energy, conjugates), physics)
    for name in ("eigenvalue", "phonons", "density", "displacement"):
        numbers[name] += carrying(_ONLY_ENERGY, physics)
    numbers = _in_users_units(numbers, request.units)
    rest: Any = {
        "sizes": shape[:1],
        "energies": (numbers["energy"],),
        "seconds": None,
        "parameters": None,
    }
    return Adiabatic(**numbers, **rest, lattice=request.preview.geometry.steps, warnings=())


def _conjugates(cell: Any, state: Any) -> _Conjugates:
    wave = state.wave.reshape(cell.cells, -1, 1)
    waves, densities = cell.to_momenta(wave), cell.to_momenta(cell.densities(wave, wave))
    parts = (
        waves.conj() * waves.mT,
        np.abs(state.field) ** 2 / 4,
        densities.conj() * state.field[:, None],
    )
    return _Conjugates(cell.p, *(x / cell.cells for x in parts))
