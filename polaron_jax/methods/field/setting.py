"""All that one lattice needs before it is sampled: its guide, its time step and its variants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from polaron_jax.methods.field.gauge import with_real_field
from polaron_jax.methods.field.guide import Guide, best_guide, moved_to, typical_phonon
from polaron_jax.methods.field.tables import (
    Discretisation,
    Tables,
    discretise,
    has_short_hopping,
    stacked,
    tabulate_field,
)
from polaron_jax.models.cells import cells_of, index_of, momenta_of
from polaron_jax.probing.lattice import Lattice
from polaron_jax.probing.localisation import packet, relax
from polaron_jax.probing.supercell import Supercell
from polaron_jax.runtime.devices import from_first_host

_LONGEST_STEP = 0.2  # times the highest phonon's energy
SETTLED = 1e-4  # of the binding energy: a bias that is not worth a shorter step, or a new run
_STEP_SAFETY = 2  # times that bias at second order
_FEW_TERMS = 16  # beyond these, the weakest are dropped and corrected for
_DROPPED = 3e-3  # of Σ|V|²/ω, and of the binding energy
PHONON_SHIFT = 0.02  # of a typical phonon's energy, for the phonon number
TWIST = 0.1  # κ, along the axis where it is largest


class Setting(NamedTuple):
    cell: Supercell
    guide: Guide
    grid: Discretisation
    tables: Tables  # as they are; with ω ± shift; and with the twists ±iκ
    shift: float
    twist: float  # in the units of p
    step_bias: float
    whole: Supercell  # with every term of the vertex

    @property
    def orbital(self) -> np.ndarray:
        """The guide's part without phonons."""
        waves, shifts, _ = self.guide
        counts = (shifts**2).sum((0, 1))
        vector = waves.sum(0) @ np.exp((counts.min() - counts) / 2)
        return vector / np.linalg.norm(vector)


def staircase_bias(cell: Supercell, depth: float, step: float) -> float:
    """What holding the field fixed for a step changes in the second order.

    The electron's excitations are those of the band, raised by up to the `depth` of its well.
    """
    phonon = cell.phonon[..., None]
    x, biases = phonon * step, []
    at = cells_of(cell.shape)[cell.levels[:, 0].argmin()]
    recoil = cell.levels[index_of(cells_of(cell.shape) + at, cell.shape)] - cell.levels.min()
    for raised in (0, depth / 2, depth):
        a = (recoil[:, None] + raised) * step + 1e-3 * x
        within, between = a + np.expm1(-a), np.expm1(-a) ** 2 * np.exp(-x) / -np.expm1(-a - x)
        held = np.tanh(x / 2) / (x / 2) * (within + between) / a**2
        biases.append((cell.strength * np.abs(held - 1 / (a + x)).mean(-1)).sum())
    return _STEP_SAFETY * step * max(biases) / cell.cells


def _pruned(cell: Supercell) -> Supercell:
    """Weak terms may add up for a wide electron, which the second order shows."""
    if len(cell.terms.row) <= _FEW_TERMS:
        return cell
    whole = cell.second_order
    binding = max(-whole, relax(cell, packet(cell, 0.5)).elastic)
    fewer = (cell.pruned(_DROPPED / 3**power) for power in range(6))
    return next((x for x in fewer if abs(x.second_order - whole) <= _DROPPED * binding), cell)


def prepare_lattice(
    lattice: Lattice,
    shape: tuple[int, ...],
    p: np.ndarray,
    direction: np.ndarray,
    dtype: DTypeLike,
    smaller: Setting | None,
    reference: tuple[float, float] | None = None,
    states: int | None = None,
) -> Setting:
    """`reference` is the energy and the step of sums that this run will add to.

    `states` are the guide's, where its tables must have given shapes.
    """
    whole = lattice.supercell(shape, p)
    cell = whole if lattice.hermitian is lattice else lattice.hermitian.supercell(shape, p)
    cell = with_real_field(_pruned(cell))
    guide = best_guide(cell, smaller and moved_to(smaller.guide, smaller.cell.shape, shape), states)
    guide = Guide(*from_first_host(guide))
    grid = discretise(
        cell, guide, _LONGEST_STEP / cell.phonon[cell.strength > 0].max(initial=cell.phonon.min())
    )
    binding = max(cell.levels[0, 0] - guide.energy, -cell.second_order)
    while staircase_bias(cell, _depth(cell, grid), grid.step) > SETTLED * binding > 0:
        grid = grid._replace(step=grid.step / 2**0.5)

    if reference:
        grid = grid._replace(energy=reference[0], step=reference[1])
    return _tabulated(lattice, p, direction, dtype, cell, guide, grid, whole)


def with_half_step(
    lattice: Lattice, p: np.ndarray, direction: np.ndarray, dtype: np.dtype, setting: Setting
) -> Setting:
    grid = setting.grid._replace(step=setting.grid.step / 2)
    return _tabulated(
        lattice, p, direction, dtype, setting.cell, setting.guide, grid, setting.whole
    )


def _depth(cell: Supercell, grid: Discretisation) -> float:
    return max(cell.levels.min() - grid.level, 0)


def _tabulated(
    lattice: Lattice,
    p: np.ndarray,
    direction: np.ndarray,
    dtype: DTypeLike,
    cell: Supercell,
    guide: Guide,
    grid: Discretisation,
    whole: Supercell,
) -> Setting:
    shape, bias = cell.shape, staircase_bias(cell, _depth(cell, grid), grid.step)
    shift = min(PHONON_SHIFT * typical_phonon(cell), cell.phonon.min() / 4)
    twist, short = TWIST / np.abs(direction).max(), has_short_hopping(cell, grid)
    ahead, behind = (
        lattice.band(p + side * twist * direction + momenta_of(shape)) for side in (1, -1)
    )
    variants = [replace(cell, phonon=cell.phonon + side * shift) for side in (0, 1, -1)]
    tables = [tabulate_field(variant, guide, grid, short) for variant in variants]
    for side in (1, -1):  # both, since each has the noise of the velocity
        band = 2 * cell.band + 0.5j * side * (ahead - behind) - (ahead + behind) / 2
        twisted = replace(cell, band=band)
        tables.append(tabulate_field(twisted, guide, grid, short, side * twist * direction))
    return Setting(cell, guide, grid, stacked(tables, dtype), shift, twist, bias, whole)
