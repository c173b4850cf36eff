"""A table's terms at one momentum, as moves from one cloud to another.

Phonons are placed relative to the carrier. So when it hops, all of them shift the other way, and
the amplitude takes Bloch's phase.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from polaron_jax.models.table import Table

NO_MODE = -1


class Moves(NamedTuple):
    """The band's terms, the modes', the emissions and the absorptions, in that order."""

    source: np.ndarray  # the carrier's orbital before
    to: np.ndarray  # and after
    shift: Int[np.ndarray, "moves dim"]  # of all phonons
    mode: np.ndarray
    place: Int[np.ndarray, "moves dim"]  # of a quantum before the shift; or the step that one takes
    change: np.ndarray  # of the phonon number
    amplitude: Complex[np.ndarray, "moves"]
    gauge: Complex[np.ndarray, "moves"]  # turns its b into the one whose b + b† it couples to
    phase: Complex[np.ndarray, "moves"]  # of its b and Bloch's, by which it is not the table's

    def chosen(self, which: np.ndarray) -> "Moves":
        return Moves(*(values[which] for values in self))

    @property
    def is_phonons(self) -> np.ndarray:
        """Whether it is a term of the modes, which leaves the carrier alone."""
        return (self.mode != NO_MODE) & (self.change == 0)

    @property
    def is_diagonal(self) -> np.ndarray:
        is_still = ~self.shift.any(1) & ~self.place.any(1)
        return is_still & (self.change == 0) & (self.source == self.to)


def moves_of(table: Table, p: np.ndarray, noise: float) -> Moves:
    """What is within the share `noise` of the largest move is rounding, as of sin π."""
    hops, (row, column), hopping = table.band.listed()
    steps, (branch,), dispersion = table.modes.listed()
    cells, (mode, after, before), coupling = table.coupling.listed()
    shift, place = cells[:, : table.dim], cells[:, table.dim :]
    # The phase of each b is free. This one makes a mode's strongest coupling negative.
    at_p = coupling * np.exp(1j * shift @ p)
    gauge, rising = np.ones(table.branches, complex), np.argsort(np.abs(at_p), kind="stable")
    gauge[mode[rising]] = -np.exp(-1j * np.angle(at_p[rising]))
    squares = (table.coupling.amplitudes * table.coupling.partners(table.dim)).sum((0, 2, 3)) + 0j
    turn = np.exp(-0.5j * np.angle(np.round(squares / (np.abs(squares) + 1e-300), 6) + 0)) / gauge
    kinds = (
        (column, row, hops, NO_MODE, 0 * hops, 0, hopping, 1, 1),
        (0, 0, 0 * steps, branch, steps, 0, dispersion, 1, 1),
        (before, after, shift, mode, place - shift, 1, coupling, turn[mode], gauge[mode]),
        (after, before, -shift, mode, place, -1, coupling.conj(), turn[mode], gauge[mode].conj()),
    )
    filled = [[x if np.ndim(x) else np.full(len(kind[2]), x) for x in kind] for kind in kinds]
    moves = Moves(*(np.concatenate(column) for column in zip(*filled, strict=True)))
    phase = moves.phase * np.exp(1j * moves.shift @ p)
    moves = moves._replace(phase=phase)
    amplitude = moves.amplitude * phase
    noise *= np.abs(amplitude[~moves.is_diagonal]).max(initial=0)
    real, imaginary = (x * (np.abs(x) > noise) for x in (amplitude.real, amplitude.imag))
    real[moves.is_diagonal] = amplitude.real[moves.is_diagonal]
    return moves._replace(amplitude=real + 1j * imaginary if imaginary.any() else real)
