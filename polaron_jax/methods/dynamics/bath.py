"""The vacuum's phonons as a few modes in each cell, with couplings and hops of short range.

    X_t(R) = Σ g_tm(s) b†_m(R + s) + h.c.,    Σ ω b†b = Σ w_m(u) b†_m(R + u) b_m(R).

Flat branches that couple alike are merged by Gauss's quadrature in ln ω, which keeps their Σ g²/ω.
A bath is as fine as its basis is large, so comparing two bases measures what it leaves out too.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.arrays import Numbers
from polaron_jax.models.cells import cells_of
from polaron_jax.models.stencils import strongest
from polaron_jax.probing.lattice import Waves
from polaron_jax.tolerances import ROUNDING

_LOST = 0.1  # over the rows of the basis: the share of a mode's Σ g², or Σ w², that is dropped


class Group(NamedTuple):
    """Branches that become `nodes` modes."""

    branches: list[int]
    nodes: int
    pivot: int  # where their flattened G is largest


class Amplitudes(NamedTuple):
    emission: Numbers  # g, for each of a bath's `emissions`
    hopping: Numbers  # w, for each of its `hops`


class Bath:
    """Settles its form on plain numbers. `amplitudes` then takes any modes of that form."""

    def __init__(self, modes: Waves, quantum: np.ndarray, rows: int) -> None:
        self.groups = _groups(modes, quantum, max(round(math.log(rows, 4)), 1))
        self.count = sum(group.nodes for group in self.groups)
        self.cells = cells_of(modes.phonon.shape[1:])
        self.phases = np.ones(self.count)
        g, w = self._in_real_space(modes, np)
        self.phases = np.array([np.exp(-1j * np.angle(x.flat[np.abs(x).argmax()])) for x in g])
        self.emissions = _strongest_of_each(np.abs(g) ** 2, _LOST / rows)  # mode, term, cell
        spread = np.where(np.abs(w) > ROUNDING * np.abs(w[:, :1]), np.abs(w) ** 2, 0)
        spread[:, 0] = spread[:, 1:].max(1, initial=0) + 1e-30  # so that a mode keeps its energy
        self.hops = _strongest_of_each(spread, _LOST / rows)  # mode, cell

    def has_form_of(self, other: "Bath") -> bool:
        pairs = (self.emissions, other.emissions), (self.hops, other.hops)
        return self.groups == other.groups and all(np.array_equal(*pair) for pair in pairs)

    def amplitudes(self, modes: Waves, xp: ModuleType) -> Amplitudes:
        g, w = self._in_real_space(modes, xp)
        return Amplitudes(g[tuple(self.emissions.T)], w[tuple(self.hops.T)])

    def _in_real_space(self, modes: Waves, xp: ModuleType) -> tuple[Any, Any]:
        """g (modes, terms, cells) and w (modes, cells)."""
        cells, axes = len(self.cells), range(-self.cells.shape[1], 0)
        if not self.groups:
            return xp.zeros((0, len(modes.coupling), cells)), xp.zeros((0, cells))
        merged = [_merged(group, modes, xp) for group in self.groups]
        phonon, coupling = (xp.concatenate(parts) for parts in zip(*merged, strict=True))
        g, w = (xp.fft.fftn(x, axes=axes, norm="forward") for x in (coupling, phonon))
        return g.reshape(self.count, -1, cells) * self.phases[:, None, None], w.reshape(-1, cells)


def _strongest_of_each(squares: np.ndarray, lost: float) -> np.ndarray:
    """Indices into `squares`. A weak mode keeps as much as a strong one: it may scatter alone."""
    kept = np.zeros(squares.shape, bool)
    for mode, values in enumerate(squares):
        kept[mode].flat[strongest(values.ravel(), lost)] = True
    return np.argwhere(kept)


def _groups(modes: Waves, quantum: np.ndarray, most_nodes: int) -> list[Group]:
    phonon = modes.phonon.reshape(len(quantum), -1)
    shapes = np.moveaxis(modes.coupling, 1, 0).reshape(len(quantum), -1)
    sizes = np.linalg.norm(shapes, axis=1)
    is_flat = np.ptp(phonon, axis=1) <= ROUNDING * phonon.max(1)

    def are_alike(a: int, b: int) -> bool:
        overlap = abs(np.vdot(shapes[a], shapes[b])) / (sizes[a] * sizes[b])
        return is_flat[a] and is_flat[b] and overlap > 1 - ROUNDING

    found: list[list[int]] = []
    for branch in np.flatnonzero(quantum & (sizes > ROUNDING * sizes.max())).tolist():
        if like := [members for members in found if are_alike(members[0], branch)]:
            like[0].append(branch)
        else:
            found.append([branch])
    groups = []
    for members in found:
        gaps = np.diff(np.log(np.sort(phonon[members].max(1))))
        nodes = min(1 + int((gaps > 100 * ROUNDING).sum()), most_nodes)
        groups.append(Group(members, nodes, int(np.abs(shapes[members[0]]).argmax())))
    return groups


def _merged(group: Group, modes: Waves, xp: ModuleType) -> tuple[Any, Any]:
    """ω (nodes, *cells) and G (nodes, terms, *cells)."""
    members = np.array(group.branches)
    phonon, coupling = modes.phonon[members], xp.moveaxis(modes.coupling, 1, 0)[members]
    if group.nodes == len(members):
        return phonon, coupling
    energies = phonon.reshape(len(members), -1)[:, 0]
    sizes = coupling.reshape(len(members), -1)[:, group.pivot]
    logs, weights = _gauss(xp.log(energies), xp.abs(sizes) ** 2 / energies, group.nodes, xp)
    energies, shape = xp.exp(logs), coupling[0] / sizes[0]
    return (
        xp.tensordot(energies, xp.ones(phonon.shape[1:]), 0),
        xp.tensordot(xp.sqrt(weights * energies), shape, 0),
    )


def _gauss(points: Any, weights: Any, nodes: int, xp: Any) -> tuple[Any, Any]:
    """The rule of Golub and Welsch (1969), from an orthonormal basis of the polynomials."""
    basis = xp.sqrt(weights / weights.sum())[None]
    for _ in range(nodes - 1):
        vector = points * basis[-1]
        for _ in range(2):  # once loses the digits of close points
            vector = vector - (basis @ vector) @ basis
        basis = xp.concatenate([basis, vector[None] / xp.linalg.norm(vector)])
    values, vectors = xp.linalg.eigh((basis * points[None]) @ basis.T)
    return values, weights.sum() * vectors[0] ** 2
