"""From finite lattices, and a vertex without its weakest terms, to the model itself."""

import math
from typing import NamedTuple

import numpy as np

from polaron_jax.methods.field.setting import Setting
from polaron_jax.methods.finding import Parts, changed
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.lattice import Lattice, Shape
from polaron_jax.probing.localisation import local_minima, relax

_LADDERS = {
    1: (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128),
    2: (3, 4, 6, 8, 12, 16, 24),
    3: (3, 4, 6, 8, 10, 12),
}
_FIRST_ERROR = 0.01  # of the second order, on the smaller of the first two lattices
_LONG_RANGE = 0.02  # of the second order, which the ladder's last lattice then still misses
_SAFETY, _LEAST_RATIO = 1.5, 0.15  # of what the next lattices would add to the last change
_UNCORRECTED = 0.25  # of a dropped term's adiabatic effect, which quantum ions may change


class Correction(NamedTuple):
    energy: float = 0.0
    phonons: float = 0.0
    truncation: float = 0.0  # in the energy


def shapes_for(lattice: Lattice) -> list[Shape]:
    if lattice.sites:
        return [lattice.sites]
    return [(n,) * lattice.dim for n in _LADDERS[lattice.dim] if n**lattice.dim <= lattice.largest]


class Ladder:
    """The lattices for an infinite model, and how fast its second order converges on them."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self.lattice, self.shapes = lattice, shapes_for(lattice)
        self.limit, self.fits = None, True
        if lattice.sites:
            return
        sizes = [shape[0] for shape in self.shapes]
        shifts = np.array([lattice.second_order(shape) for shape in self.shapes])
        # Beyond the ladder, the last change goes on no slower than 1 / L.
        beyond = abs(shifts[-1] - shifts[-2]) / (sizes[-1] / sizes[-2] - 1)
        errors = np.maximum.accumulate(np.abs(shifts - shifts[-1])[::-1])[::-1] + beyond
        errors /= abs(shifts[-1]) or 1
        is_long_ranged = errors[-1] > _LONG_RANGE and not problem.request.staged
        if is_long_ranged and (limit := problem.request.preview.adiabatic).localised:
            # A dipole's 1 / L is all in the adiabatic energy, and the rest falls with the volume.
            self.limit, errors = limit, np.array(sizes, float) ** -lattice.dim
            first = sum(size < min(limit.rungs) for size in sizes) - 1
        else:
            first = int((errors > _FIRST_ERROR).sum())
        self.fits = first < len(sizes) // 2 if self.limit else errors[-1] < _FIRST_ERROR
        self.errors = dict(zip(self.shapes, errors, strict=True))
        self.shapes = self.shapes[min(max(first, 0), len(sizes) // 2) :]

    def ratio(self, smaller: Shape, shape: Shape) -> float:
        """What lies beyond a lattice, over the change from the one before."""
        before, left = self.errors[smaller], self.errors[shape]
        return max(_SAFETY * left / max(before - left, left / 10, 1e-30), _LEAST_RATIO)

    def correction(self, setting: Setting) -> Correction:
        cell, whole = setting.cell, setting.whole
        dropped = cell.accuracy - whole.accuracy
        if self.limit is None and dropped < 1e-9:
            return Correction()
        found = local_minima(self.lattice, whole)
        state = next((state for state in found if state.localised and self.limit), found[0])
        truncation = dropped * abs(whole.second_order)
        if not state.localised:
            change = whole.second_order - cell.second_order
            return Correction(change, 0, truncation + abs(change) + (np.inf if self.limit else 0))
        pruned = relax(cell, state.wave)
        truncation += _UNCORRECTED * abs(state.energy - pruned.energy)
        goal = self.limit or state
        truncation += self.limit.truncation if self.limit else 0
        return Correction(goal.energy - pruned.energy, goal.phonons - pruned.phonons, truncation)


def corrected(parts: Parts, correction: Correction) -> Parts:
    """More phonons make a polaron heavier, and lower its Z, by the factor exp(-N)."""
    energy, weight, curvature, phonons = parts
    factor = math.exp(-correction.phonons)
    return Parts._make(
        [
            changed(energy, 1, correction.energy, correction.truncation),
            *(
                changed(x, factor, 0, abs(x.mean * (1 - factor)) * min(factor, 1) / 2)
                for x in (weight, curvature)
            ),
            changed(phonons, 1, correction.phonons, 0),
        ]
    )


def with_size_error(parts: Parts, smaller: Parts, ratio: float) -> Parts:
    pairs = zip(parts, smaller, strict=True)
    return Parts(*(changed(x, 1, 0, ratio * abs(x.mean - other.mean)) for x, other in pairs))
