"""States of the vacuum's quanta, placed relative to the electron, and H's moves between them.

A quantum is one integer that holds its mode and its cell. A state's key is a sum of its quanta's
hashes, so a move finds its target without building it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.methods.dynamics.bath import Bath
from polaron_jax.models.stencils import Links
from polaron_jax.probing.lattice import Lattice

_ENDLESS = 1 << 12  # cells on an axis of an infinite lattice, far more than a cloud spans


class States(NamedTuple):
    orbital: Shaped[np.ndarray, "rows"]
    quanta: Shaped[np.ndarray, "rows most"]  # with zeros for none

    def chosen(self, which: np.ndarray) -> "States":
        quanta = -np.sort(-self.quanta[which], axis=1)
        return States(self.orbital[which], quanta[:, quanta.any(0)])

    def joined(self, other: "States") -> "States":
        most = max(x.quanta.shape[1] for x in (self, other))
        padded = [np.pad(x.quanta, [(0, 0), (0, most - x.quanta.shape[1])]) for x in (self, other)]
        return States(np.concatenate([self.orbital, other.orbital]), np.concatenate(padded))

    @property
    def keys(self) -> np.ndarray:
        return _hashed(self.quanta).sum(1) + self.orbital.astype(np.uint64)


class Moves(NamedTuple):
    """Entries of H: the electron goes along a link, and a quantum may vanish and one appear."""

    source: np.ndarray  # a row of the states
    link: np.ndarray  # one of `Clouds.links`
    removed: np.ndarray
    added: np.ndarray
    factor: np.ndarray
    amplitude: np.ndarray  # which multiplies the factor: one of (h, g, g*, w), or -1 for the field
    key: np.ndarray  # of the target

    def chosen(self, which: np.ndarray) -> "Moves":
        return Moves(*(values[which] for values in self))


def _hashed(quanta: np.ndarray) -> np.ndarray:
    """A mix of the bits that leaves zero alone."""
    bits = np.asarray(quanta).astype(np.uint64)
    for shift, odd in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(odd)
    return bits ^ bits >> np.uint64(32)


def rows_of(keys: np.ndarray, states: States) -> np.ndarray:
    """The row of each key, or -1."""
    known = states.keys
    rising = np.argsort(known)
    rows = rising[np.searchsorted(known, keys, sorter=rising) % len(known)]
    return np.where(known[rows] == keys, rows, -1)


class Clouds:
    """`links` holds the couplings' links, then the hops, then a stay on each orbital."""

    def __init__(self, lattice: Lattice, bath: Bath) -> None:
        self.lattice, self.bath = lattice, bath
        self.period = np.array(lattice.sites or (_ENDLESS,) * lattice.dim)
        self.strides = max(bath.count, 1) * np.cumprod([1, *self.period[:-1]])
        own = np.arange(lattice.orbitals)
        stays = Links(np.zeros((len(own), lattice.dim), int), own, own)
        parts = zip(lattice.couplings.links, lattice.hops, stays, strict=True)
        self.links = Links(*map(np.concatenate, parts))

    def empty(self) -> States:
        count = self.lattice.orbitals
        return States(np.arange(count), np.zeros((count, 0), np.int64))

    def _shifted(self, quanta: np.ndarray, offset: np.ndarray) -> np.ndarray:
        moved = quanta
        for axis, (period, stride) in enumerate(zip(self.period, self.strides, strict=True)):
            place = (quanta - 1) // stride % period
            moved = moved + ((place + offset[..., axis]) % period - place) * stride
        return np.where(quanta > 0, moved, 0)

    def targets(self, states: States, moves: Moves) -> States:
        quanta = self._shifted(states.quanta[moves.source], self.links.offset[moves.link][:, None])
        is_removed = quanta == moves.removed[:, None]
        quanta = np.where(is_removed & (is_removed.cumsum(1) == 1), 0, quanta)
        found = States(self.links.row[moves.link], np.column_stack([quanta, moves.added]))
        return found.chosen(np.arange(len(quanta)))

    def moves(self, states: States) -> Moves:
        found = [move for link in range(len(self.links.row)) for move in self._along(link, states)]
        return Moves(*map(np.concatenate, zip(*found, strict=True)))

    def _along(self, link: int, states: States) -> list[Moves]:
        source = np.flatnonzero(states.orbital == self.links.column[link])
        quanta = self._shifted(states.quanta[source], self.links.offset[link])
        keys = States(np.full(len(source), self.links.row[link]), quanta).keys

        def move(removed: object, added: object, factor: complex, amplitude: object) -> Moves:
            """The arguments broadcast to (source, choices)."""
            arrays = source[:, None], link, removed, added, factor, amplitude, keys[:, None]
            each = Moves(*np.broadcast_arrays(*arrays))  # type: ignore[arg-type]
            before, after = (
                (quanta[:, None] == x[..., None]).sum(-1) for x in (each.removed, each.added)
            )
            before = np.where(each.removed > 0, before, 1)
            after = np.where(each.added > 0, after + (each.added != each.removed), 1)
            key = each.key - _hashed(each.removed) + _hashed(each.added)
            each = each._replace(factor=factor * np.sqrt(before * after) + 0j, key=key)
            return each.chosen((before > 0) & (each.added >= 0))

        couplings, hops = self.lattice.couplings, len(self.lattice.hops.row)
        emissions, first_hop = self.bath.emissions, len(couplings.term)
        if link < first_hop:
            own = np.flatnonzero(emissions[:, 1] == couplings.term[link])
            cells = self.bath.cells[emissions[own, 2]] + couplings.place[link]
            quantum, z = self._shifted(1 + emissions[own, 0], cells), couplings.factor[link]
            emitted = move(0, quantum, z, hops + own)
            return [move(0, 0, z, -1), emitted, move(quantum, 0, z, hops + len(emissions) + own)]
        if link < first_hop + hops:
            return [move(0, 0, 1, link - first_hop)]
        # Each distinct quantum hops once; its number is in the factor.
        is_new = (quanta > 0) & (np.diff(quanta, axis=1, prepend=0) != 0)
        found = []
        for index, (mode, cell) in enumerate(self.bath.hops):
            applies = is_new & ((quanta - 1) % self.bath.count == mode)
            added = np.where(applies, self._shifted(quanta, self.bath.cells[cell]), -1)
            found.append(move(quanta, added, 1, hops + 2 * len(emissions) + index))
        return found
