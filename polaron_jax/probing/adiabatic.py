"""The adiabatic polaron of a whole model: on its own lattice, or on larger and larger ones."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.models.cells import momenta_of
from polaron_jax.models.geometry import Geometry
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.probing.crystal_lattice import CrystalLattice
from polaron_jax.probing.discretise import FormulaLattice
from polaron_jax.probing.lattice import Lattice, Shape
from polaron_jax.probing.localisation import State, local_minima, packet, relax
from polaron_jax.probing.supercell import Supercell
from polaron_jax.probing.table_lattice import TableLattice
from polaron_jax.tolerances import ENERGY_TOLERANCE

_LADDERS = {
    1: (16, 32, 64, 128, 256, 512, 1024, 2048),
    2: (8, 12, 16, 24, 32, 48, 64, 96),
    3: (4, 6, 8, 12, 16, 24, 32),
}
_CONTINUUM_LADDER = (16, 24, 32, 48)
_PEKAR_RADIUS = 1.88  # times 1 / α: the width of the best Gaussian density, in polaron lengths
_POINTS_IN_RADIUS = 1.25  # balances the errors of the grid and of its size
# Of the energy in the phonons: where the ladder may stop without and with a long-range vertex.
_ENOUGH, _ENOUGH_EXTRAPOLATED = 1e-6, 5e-4


class Limit(NamedTuple):
    energy: float
    eigenvalue: float
    phonons: float
    truncation: float
    state: State  # on the last lattice
    cell: Supercell
    rungs: dict[int, float]  # the polaron's energy, by the cells on the first axis
    localised: bool
    doubt: str | None = None


def lattice_of(model: Hamiltonian, geometry: Geometry, one_phonon: Any = None) -> Lattice:
    """A continuum gets a grid that resolves Pekar's polaron, judged by `one_phonon()`."""
    if table := model.as_table():
        return TableLattice(table, geometry)
    if isinstance(model.source, WannierTables):
        return CrystalLattice(model.source, geometry)
    if model.space.is_periodic:
        return FormulaLattice(model.cold, geometry, peaks=model.peaks and model.peaks.centre)
    states = one_phonon()
    (electron, strength), phonon = states.levels(), states.phonon[:, None]
    # Pekar's radius goes as 1 / Σ α √ω, and the space's unit belongs to the mean of ω by αω.
    binding = strength / (electron + phonon) + 1e-300
    mean_phonon = (binding * phonon).sum() / binding.sum()
    alpha = (binding / np.sqrt(phonon * mean_phonon)).sum() if strength.any() else 1.0
    units = np.ones(3) if model.space.units is None else np.asarray(model.space.units, float)
    spacing = _PEKAR_RADIUS / _POINTS_IN_RADIUS / alpha / units
    return FormulaLattice(model.cold, geometry._replace(steps=np.diag(spacing)), spacing)


def solve_adiabatic(lattice: Lattice, gives_up: bool = False, given: tuple[int, ...] = ()) -> Limit:
    """If it `gives_up`, that is after the second lattice on which nothing localises.

    `given` sizes are all tried, and the result is that on the last.
    """
    origin = np.zeros(lattice.dim)
    if lattice.sites:
        cell: Any = lattice.supercell(lattice.sites, lattice.twist(lattice.sites))
        lowest = local_minima(lattice, cell)[0]
        return _judged(_of(lowest, cell, {cell.shape[0]: lowest.energy}))
    ladder = _LADDERS[len(origin)] if lattice.spacing is None else _CONTINUUM_LADDER
    ladder = tuple(n for n in ladder if n ** len(origin) <= lattice.largest) or ladder[:1]
    found = None
    sizes: list[Shape] = []
    branch: dict[int, State] = {}
    limit: Any
    for size in given or ladder:
        cell = limit = None  # two large lattices at once would take much more memory
        cell = lattice.supercell((size,) * len(origin), origin)
        # The smaller lattices may have seen another model, or no coupling at all.
        is_first_true = bool(sizes) and size >= lattice.resolving > sizes[-1][0]
        found = local_minima(lattice, cell, found, afresh=is_first_true)
        sizes.append(cell.shape)
        # A dipole's images raise a polaron, so it is followed even while a wave lies lower.
        state = next((state for state in found if state.localised), None)
        if state is None:
            branch = {}
            if gives_up and len(sizes) > 1:
                break
            continue
        branch[size] = state
        limit, enough = _extrapolated(branch, cell, () if given else lattice.image_powers)
        if (
            not given
            and len(sizes) > 1
            and sizes[-2][0] >= lattice.resolving
            and limit.truncation < enough * state.elastic
            and limit.energy < found[0].energy + limit.truncation
        ):
            break
    bottom = lattice.bottom.energy
    if branch and limit.energy < bottom:
        return _judged(limit._replace(truncation=limit.truncation + _grid_error(lattice, limit)))
    # A polaron too wide for the last lattice binds by less than that lattice's size still matters.
    cell = replace(
        cell, p=lattice.bottom.k, band=lattice.band(lattice.bottom.k + momenta_of(cell.shape))
    )
    wave = relax(cell, packet(cell, np.inf))
    unseen = wave.elastic + np.ptp([lattice.second_order(shape) for shape in sizes[-2:]])
    rungs = {size: state.energy for size, state in branch.items()}
    return Limit(
        bottom, bottom, 0.0, unseen, wave._replace(field=0 * wave.field), cell, rungs, False
    )


def _of(state: State, cell: Supercell, rungs: dict[int, float]) -> Limit:
    return Limit(
        state.energy, state.eigenvalue, state.phonons, 0.0, state, cell, rungs, state.localised
    )


def _extrapolated(
    branch: dict[int, State], cell: Supercell, image_powers: tuple[int, ...]
) -> tuple[Limit, float]:
    """The last value, or Makov and Payne's a + b/L + c/L³ if that has settled better."""
    sizes, states = np.array(list(branch), float), list(branch.values())
    values = np.array([(state.energy, state.eigenvalue, state.phonons) for state in states])
    last = _of(states[-1], cell, dict(zip(branch, values[:, 0].tolist(), strict=True)))
    if len(sizes) == 1:
        return last._replace(truncation=states[-1].elastic), 0

    def fit(end: int) -> np.ndarray:
        used = slice(max(end - 3, 0), end)
        powers = np.array([0, *image_powers])[: len(sizes[used])]
        return np.linalg.solve(sizes[used, None] ** -powers, values[used])[0]

    # What the last step would still leave, were the energy to converge as slowly as 1 / L.
    plain = abs(values[-1, 0] - values[-2, 0]) / (sizes[-1] / sizes[-2] - 1)
    can_fit = image_powers and len(sizes) > 2
    change = abs(fit(len(sizes))[0] - fit(len(sizes) - 1)[0]) if can_fit else np.inf
    if plain <= change:
        return last._replace(truncation=plain), _ENOUGH
    limits = dict(zip(Limit._fields, fit(len(sizes)), strict=False))
    return last._replace(**limits, truncation=change), _ENOUGH_EXTRAPOLATED


def _grid_error(lattice: Lattice, limit: Limit) -> float:
    """In a continuum, the kinetic energy at the grid's edge bounds what lies beyond."""
    if lattice.spacing is None:
        return 0.0
    cell = limit.cell
    weights = np.abs(cell.to_momenta(limit.state.wave.reshape(cell.cells, -1))) ** 2 / cell.cells
    outer = np.abs(momenta_of(cell.shape)).max(1) > 0.75 * np.pi
    return float(weights.sum(1)[outer] @ cell.levels[outer, 0])


def _judged(limit: Limit) -> Limit:
    elastic = limit.state.elastic
    truncation = limit.truncation + elastic * (2 * limit.cell.accuracy**0.5 + _ENOUGH)
    doubt = None
    if not limit.state.settled:
        doubt = "the descent has not settled"
    elif truncation > ENERGY_TOLERANCE * elastic:
        doubt = f"{limit.cell.shape[0]} cells on an axis are too few for this polaron"
    return limit._replace(truncation=truncation, doubt=doubt)
