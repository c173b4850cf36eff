"""The guide: a sum of coherent states |φ_j⟩|d_j⟩ over j and over all translations.

Several states hold the orientations of a degenerate orbital, and the cloud's large and small
parts. All are varied together, which is the multi-Davydov ansatz (Zhou, Huang, Zhu, Chernyak and
Zhao, J. Chem. Phys. 143, 014113, 2015) with Toyozawa's projection. Any guide leaves the result
exact; a good one makes it precise.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped
from scipy.optimize import minimize

from polaron_jax.models.cells import cells_of
from polaron_jax.probing.localisation import as_numbers, embedded, orientations
from polaron_jax.probing.supercell import Supercell

_STEPS, _FEWEST_STEPS = 1000, 40
_WORK = 3e7  # steps times the numbers in one; a few seconds
# Large states that cancel each other would lower the energy a little, and cost the walkers' sign.
_CANCELLING = 2e-3  # of a phonon's energy, for the states' norms over that of their sum
# The starts' displacements over the adiabatic one, up to a number of cells times orientations. On
# a short chain, four instead of two lower the variance five times.
_DISPLACEMENTS = {128: (1.2, 0.9, 0.6, 0.2), math.inf: (1.0, 0.4)}


class Guide(NamedTuple):
    waves: Shaped[np.ndarray, "cells orbitals states"]
    shifts: Shaped[np.ndarray, "cells branches states"]  # d = ⟨b⟩
    energy: float = np.inf  # an upper bound, on this lattice


def first_guide(cell: Supercell, radius: float, states: int | None) -> Guide:
    """Packets in each orientation, with the displacements that they cause. `states` counts them."""
    axes = orientations(cell.orbitals)[: max(13, cell.orbitals)]
    scales = next(x for most, x in _DISPLACEMENTS.items() if cell.cells * len(axes) <= most)
    scales = next((x for x in _DISPLACEMENTS.values() if len(x) * len(axes) == states), scales)
    scales = scales if len(axes) < 5 else (1.0,)
    lowest = np.linalg.eigh(cell.band[0])[1][:, 0]
    lowest = lowest / lowest[np.abs(lowest).argmax()] * np.abs(lowest).max()
    envelope = np.exp(-(cells_of(cell.shape) ** 2).sum(1) / (2 * radius**2))
    waves = (envelope / np.linalg.norm(envelope))[:, None, None] * np.tile(axes.T, len(scales))
    field = -cell.to_cells(cell.force(waves, waves) / cell.phonon[..., None]).real
    random = np.random.default_rng(0)
    waves = waves * (1 + 0.3 * random.normal(size=waves.shape))
    waves = waves * (0.1 + np.tile(axes @ lowest.conj(), len(scales)))
    shifts = field * np.repeat(scales, len(axes))
    # A hopping that phonons modulate exerts no force on a packet that is symmetric.
    shifts += (
        0.1 * envelope[:, None, None] * random.normal(size=shifts.shape) / np.linalg.norm(envelope)
    )
    return Guide(waves.real if cell.is_real else waves + 0j, shifts)


def moved_to(guide: Guide, before: tuple[int, ...], after: tuple[int, ...]) -> Guide:
    """On a larger lattice."""
    waves, shifts = (embedded(x.reshape(*before, *x.shape[1:]), after) for x in guide[:2])
    return Guide(waves, shifts)


def _energy(cell: Supercell, guide: Guide, penalty: float) -> tuple[float, float, Guide]:
    """The energy above the band's bottom, the same with the penalty, and the latter's slopes."""
    (waves, shifts, _), forward, back = guide, cell.to_momenta, cell.to_cells
    phonon, floor = cell.phonon[..., None], cell.levels.min()

    def between(bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
        """Re ⟨bra_i| ket_j moved by R⟩ as (R, i, j), from Fourier transforms."""
        return back(bra.mT @ ket.conj()).real

    def spread(weights: np.ndarray, ket: np.ndarray) -> np.ndarray:
        """The transform of Σ_jR weights_ij(R) ket_j moved by R."""
        return ket @ forward(weights).mT

    def half_hamiltonian(wave: np.ndarray) -> np.ndarray:
        return (cell.kinetic(wave) - floor * wave) / 2 + cell.scattered(potential, wave)

    d, phi = forward(shifts), forward(waves)
    potential, counts = cell.potential(d), (shifts**2).sum((0, 1))
    eta = forward(half_hamiltonian(waves))
    phonons = np.exp(between(d, d) - (counts[:, None] + counts) / 2)
    electrons, elastic = between(phi, phi), between(d, phonon * d)
    coupled = between(eta, phi) + between(phi, eta)
    norm, size = (phonons * electrons).sum(), np.sum(np.abs(waves) ** 2)
    energy = (phonons * (coupled + elastic * electrons)).sum() / norm
    total = energy + penalty * size / norm

    partner = back(spread(phonons, phi))
    partner = partner if np.iscomplexobj(waves) else partner.real
    by_wave = back(spread(phonons, eta) + spread(phonons * (elastic - total), phi))
    by_wave += half_hamiltonian(partner) + penalty * waves
    terms = phonons * (coupled + (elastic - total) * electrons)
    by_shift = spread(terms, d) - terms.sum((0, 2)) * d + spread(phonons * electrons, phonon * d)
    by_shift = back(by_shift + cell.force(partner, waves)).real
    by_wave = by_wave if np.iscomplexobj(waves) else by_wave.real
    return energy, total, Guide(2 * by_wave / norm, 2 * by_shift / norm)


def optimised(cell: Supercell, start: Guide, effort: float = 1) -> Guide:
    quantum = typical_phonon(cell)
    norms = np.sqrt(np.sum(np.abs(start.waves) ** 2, (0, 1)))
    # In these units every number has about the same stiffness.
    wave_unit = np.linalg.norm(norms) / np.sqrt(1 + np.ptp(cell.levels) / quantum / 2)
    split = len(as_numbers(start.waves))

    def guide_of(numbers: np.ndarray) -> Guide:
        waves = numbers[:split].view(start.waves.dtype).reshape(start.waves.shape)
        return Guide(wave_unit * waves, numbers[split:].reshape(start.shifts.shape))

    def with_slope(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        _, total, slopes = _energy(cell, guide_of(numbers), _CANCELLING * quantum)
        return total / quantum, np.r_[
            as_numbers(wave_unit * slopes.waves), slopes.shifts.ravel()
        ] / quantum

    states = start.waves.shape[-1]
    work = cell.cells * states * (3 * states + len(cell.terms.row))
    options = {"maxiter": int(effort * np.clip(_WORK / work, _FEWEST_STEPS, _STEPS)), "ftol": 1e-8}
    first = np.r_[as_numbers(start.waves / wave_unit), start.shifts.ravel()]
    guide = guide_of(minimize(with_slope, first, jac=True, method="L-BFGS-B", options=options).x)
    energy = _energy(cell, guide, 0)[0] + cell.levels.min()
    return Guide(guide.waves / np.linalg.norm(guide.waves), guide.shifts, energy)


def typical_phonon(cell: Supercell) -> float:
    """The mean energy of the modes, each weighted by the binding that it could give."""
    weights = cell.strength / cell.phonon
    return float(cell.strength.sum() / weights.sum() if weights.any() else cell.phonon.mean())


def best_guide(cell: Supercell, earlier: Guide | None, states: int | None) -> Guide:
    """A small polaron and a large one may both be minima, so both are tried."""
    starts = [first_guide(cell, radius, states) for radius in (0.5, max(cell.shape) / 4)]
    tried = [optimised(cell, start, 0.2) for start in starts + [earlier] * bool(earlier) if start]
    return optimised(cell, min(tried, key=lambda guide: guide.energy))
