"""A vertex in real space: a few Hermitian operators in each cell, each driven by a field.

    Σ_k V_ν(k, q) c†(k + q) c(k) = Σ_t G_tν(q) Σ_R exp(iqR) O_t(R),
    O_t(R) = z_t c†(R, a_t) c(R + δ_t, b_t) + h.c.

A *term* t is a pair of orbitals and the offset δ between their cells. Its z is 1 or i, or 1/2 for
an orbital's own density.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped


class Links(NamedTuple):
    """Operators c†(R, row) c(R + offset, column)."""

    offset: Shaped[np.ndarray, "links dim"]
    row: np.ndarray
    column: np.ndarray


class Halves(NamedTuple):
    """Of the terms: `factor` × link × the field of `term` in the cell R + `place`."""

    links: Links
    factor: np.ndarray
    term: np.ndarray
    place: Shaped[np.ndarray, "links dim"]


class Terms(NamedTuple):
    offset: Shaped[np.ndarray, "terms dim"]
    row: np.ndarray  # a
    column: np.ndarray  # b
    factor: np.ndarray  # z

    def chosen(self, which: np.ndarray) -> "Terms":
        return Terms(*(values[which] for values in self))

    def halves(self) -> Halves:
        """A density is its own conjugate, and so has one half of twice the size."""
        index, is_density = np.arange(len(self.factor)), self.factor == 0.5
        other = self.chosen(~is_density)
        links = Links(
            np.concatenate([self.offset, -other.offset]),
            np.concatenate([self.row, other.column]),
            np.concatenate([self.column, other.row]),
        )
        return Halves(
            links,
            np.concatenate([np.where(is_density, 1, self.factor), other.factor.conj()]),
            np.concatenate([index, index[~is_density]]),
            np.concatenate([0 * self.offset, -other.offset]),
        )


def all_terms(offsets: np.ndarray, orbitals: int) -> tuple[Terms, np.ndarray, np.ndarray]:
    """For `offsets` that hold -δ with each δ: the terms, and the places of their δ and -δ."""
    place = {tuple(offset): index for index, offset in enumerate(offsets.tolist())}
    found: list[tuple[Any, ...]] = []
    for (offset, index), a, b in itertools.product(place.items(), *[range(orbitals)] * 2):
        opposite = tuple(-step for step in offset)
        if (offset, a) == (opposite, b):
            found.append((index, index, a, b, 0.5))
        elif (offset, a) > (opposite, b):
            found += [(index, place[opposite], a, b, z) for z in (1, 1j)]
    there, back, row, column, factor = map(np.array, zip(*found, strict=True))
    return Terms(offsets[there], row, column, factor.astype(complex)), there, back


def from_harmonics(
    offsets: np.ndarray, harmonics: np.ndarray, q: np.ndarray
) -> tuple[Terms, np.ndarray]:
    """G (q, terms, branches) from V = Σ_δ F_δ(q) exp(ikδ), given as (q, δ, a, b, branches)."""
    terms, there, back = all_terms(offsets, harmonics.shape[2])
    forward = harmonics[:, there, terms.row, terms.column]
    backward = harmonics[:, back, terms.column, terms.row]
    backward = backward * np.exp(1j * q @ terms.offset.T)[..., None]
    unit = (terms.factor / np.abs(terms.factor))[None, :, None]
    return terms, (forward / unit + backward * unit) / 2


def strongest(weights: np.ndarray, lost: float) -> np.ndarray:
    """The fewest places that hold all but the share `lost` of the weights.

    Equal weights are kept or dropped together, which preserves symmetries.
    """
    rising = np.sort(weights)
    first = min(int((np.cumsum(rising) <= lost * rising.sum()).sum()), len(rising) - 1)
    kept = np.flatnonzero((weights >= 0.98 * rising[first]) & (weights > 0))
    return kept if len(kept) else np.zeros(1, int)
