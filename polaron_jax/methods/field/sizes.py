"""From finite lattices, and a vertex without its weakest terms, to the model itself."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.methods.field.setting import Setting
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.discretise import Lattices
from polaron_jax.probing.localisation import local_minima, relax
from polaron_jax.results.types import Resummed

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


class Ladder:
    """The lattices for an infinite model, and how fast its second order converges on them."""

    def __init__(self, problem: Problem, lattices: Lattices) -> None:
        self.lattices = lattices
        self.dim, self.limit, self.fits = lattices.model.dim, None, True
        if lattices.own:
            self.shapes = [lattices.own]
            return
        sizes = [size for size in _LADDERS[self.dim] if size**self.dim <= lattices.largest()]
        self.shapes = [(size,) * self.dim for size in sizes]
        shifts = np.array([lattices.second_order(shape) for shape in self.shapes])
        # Beyond the ladder, the last change goes on no slower than 1 / L.
        beyond = abs(shifts[-1] - shifts[-2]) / (sizes[-1] / sizes[-2] - 1)
        self.errors = np.maximum.accumulate(np.abs(shifts - shifts[-1])[::-1])[::-1] + beyond
        self.errors /= abs(shifts[-1]) or 1
        if self.errors[-1] > _LONG_RANGE and (limit := problem.request.adiabatic).localised:
            # A dipole's 1 / L is all in the adiabatic energy, and the rest falls with the volume.
            self.limit, self.errors = limit, np.array(sizes, float) ** -self.dim
            first = sum(size < min(limit.rungs) for size in sizes) - 1
        else:
            first = int((self.errors > _FIRST_ERROR).sum())
        self.fits = first < len(sizes) // 2 if self.limit else self.errors[-1] < _FIRST_ERROR
        first = min(max(first, 0), len(sizes) // 2)
        self.shapes, self.errors = self.shapes[first:], self.errors[first:]

    def ratio(self, rung: int) -> float:
        """What lies beyond a lattice, over the change from the one before."""
        before, left = self.errors[rung - 1 : rung + 1]
        return max(_SAFETY * left / max(before - left, left / 10, 1e-30), _LEAST_RATIO)

    def correction(self, setting: Setting) -> Correction:
        cell, whole = setting.cell, setting.whole
        dropped = cell.accuracy - whole.accuracy
        if self.limit is None and dropped < 1e-9:
            return Correction()
        found = local_minima(self.lattices, whole)
        state = next((state for state in found if state.localised and self.limit), found[0])
        truncation = dropped * abs(whole.second_order())
        if not state.localised:
            change = whole.second_order() - cell.second_order()
            return Correction(change, 0, truncation + abs(change) + (np.inf if self.limit else 0))
        pruned = relax(cell, state.wave)
        truncation += _UNCORRECTED * abs(state.energy - pruned.energy)
        goal: Any = self.limit or state
        truncation += self.limit.truncation if self.limit else 0
        return Correction(goal.energy - pruned.energy, goal.phonons - pruned.phonons, truncation)


def corrected(parts: list[Resummed], correction: Correction) -> list[Resummed]:
    """More phonons make a polaron heavier, and lower its Z, by the factor exp(-N)."""
    energy, weight, curvature, phonons = parts
    factor = math.exp(-correction.phonons)
    return [
        _changed(energy, 1, correction.energy, correction.truncation),
        *(
            _changed(x, factor, 0, abs(x.mean * (1 - factor)) * min(factor, 1) / 2)
            for x in (weight, curvature)
        ),
        _changed(phonons, 1, correction.phonons, 0),
    ]


def _changed(part: Resummed, factor: float, shift: float, truncation: float) -> Resummed:
    moved = {name: factor * getattr(part, name) + shift for name in ("mean", "replicas")}
    return replace(part, **moved, truncation=part.truncation + truncation)


def with_size_error(parts: list[Resummed], smaller: list[Resummed], ratio: float) -> list[Resummed]:
    pairs = zip(parts, smaller, strict=True)
    return [_changed(part, 1, 0, ratio * abs(part.mean - other.mean)) for part, other in pairs]
