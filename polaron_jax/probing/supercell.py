"""A model on a periodic lattice, in NumPy, as operators that cost about the number of cells.

Arrays run over the cells or their momenta first, and over a batch of states last: a wave function
is (cells, orbitals, states). The phonons' field y = 2⟨b†⟩ is (cells, branches, states). The total
momentum p is a twist of the boundaries, so every wave function is periodic.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Shaped
from scipy import fft, sparse

from polaron_jax.models.cells import cells_of, index_of, momenta_of
from polaron_jax.models.stencils import Terms, strongest
from polaron_jax.probing.one_phonon import OnePhonon
from polaron_jax.tolerances import ROUNDING


@dataclass(frozen=True)
class Supercell:
    shape: tuple[int, ...]
    p: np.ndarray
    band: Shaped[np.ndarray, "k orbitals orbitals"]  # at p + k
    # All positive; a mode that is left out has no coupling.
    phonon: Shaped[np.ndarray, "q branches"]
    terms: Terms
    coupling: np.ndarray  # G (q, terms, branches)
    accuracy: float = 0.0  # the share of Σ|V|² that the terms miss

    @property
    def cells(self) -> int:
        return len(self.band)

    @property
    def orbitals(self) -> int:
        return self.band.shape[-1]

    @cached_property
    def levels(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.band)

    @cached_property
    def factors(self) -> np.ndarray:
        """Each term's z, with the twist."""
        return _real_if_close(self.terms.factor * np.exp(1j * self.terms.offset @ self.p))

    @cached_property
    def is_real(self) -> bool:
        return np.isrealobj(self.factors) and np.isrealobj(self.hopping(self.band))

    @cached_property
    def strength(self) -> np.ndarray:
        """Each mode's Σ|V|² (q, branches), for a mean orbital."""
        weights = 2 / self.orbitals * np.abs(self.terms.factor)
        return np.array([weights @ np.abs(each) ** 2 for each in self.coupling])

    def hopping(self, band: np.ndarray) -> np.ndarray:
        """The amplitudes (δ, a, b) of c†(R, a) c(R + δ, b)."""
        amplitudes = self.to_momenta(band - np.trace(band.mean(0)) / self.orbitals * self._one)
        amplitudes[0] = band.sum(0)
        return _real_if_close(amplitudes / self.cells)

    @property
    def _one(self) -> np.ndarray:
        return np.eye(self.orbitals)

    def to_momenta(self, values: np.ndarray) -> np.ndarray:
        return self._transformed(fft.fftn, values)

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        return self._transformed(fft.ifftn, values)

    def _transformed(self, transform: Any, values: np.ndarray) -> np.ndarray:
        grid = values.reshape(*self.shape, *values.shape[1:])
        return transform(grid, axes=range(len(self.shape))).reshape(values.shape)

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The places (cells, terms) of each operator's c† and c in a flattened wave function."""
        cells = cells_of(self.shape)
        offsets, which = np.unique(self.terms.offset, axis=0, return_inverse=True)
        reached = index_of(cells[:, None] + offsets, self.shape)[:, which.ravel()]
        here = np.arange(self.cells)[:, None]
        return here * self.orbitals + self.terms.row, reached * self.orbitals + self.terms.column

    @cached_property
    def _adders(self) -> list[Any]:
        size = self.ends[0].size
        shape = self.cells * self.orbitals, size
        ones, starts = np.ones(size, np.float32), np.arange(size + 1, dtype=np.int32)
        return [
            sparse.csc_array((ones, end.ravel().astype(np.int32), starts), shape)
            for end in self.ends
        ]

    def _at_ends(self, wave: np.ndarray) -> list[np.ndarray]:
        flat = wave.reshape(-1, wave.shape[-1])
        return [flat.take(end, 0) for end in self.ends]

    def kinetic(self, wave: np.ndarray) -> np.ndarray:
        moved = self.to_cells(self.band @ self.to_momenta(wave))
        return moved if np.iscomplexobj(wave) else moved.real

    def potential(self, field: np.ndarray) -> np.ndarray:
        """What multiplies each O_t(R), from the field's Fourier transform."""
        return self.to_cells(self.coupling @ field.astype(self.coupling.dtype)).real

    def scattered(self, potential: np.ndarray, wave: np.ndarray) -> np.ndarray:
        """Σ potential_t(R) O_t(R), applied to `wave`."""
        flat = wave.reshape(-1, wave.shape[-1])

        def half(adder: sparse.csc_array, end: np.ndarray, factors: np.ndarray) -> np.ndarray:
            """One at a time, since these are the largest arrays."""
            moved = flat.take(end, 0) * potential
            return adder @ (moved * factors[:, None]).reshape(-1, wave.shape[-1])

        there = half(self._adders[0], self.ends[1], self.factors)
        back = half(self._adders[1], self.ends[0], self.factors.conj())
        return (there + back).reshape(wave.shape)

    def densities(self, bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
        """Re⟨bra|O_t(R)|ket⟩, as (cells, terms, states)."""
        (left, right), factors = self._at_ends(ket), self.factors[:, None]
        if bra is ket:
            return 2 * (factors * left.conj() * right).real
        near, far = self._at_ends(bra)
        return (factors * (near.conj() * right + left.conj() * far)).real

    def force(self, bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
        """The Fourier transform of the derivative of Re⟨bra|coupling|ket⟩ by the field."""
        density = self.to_momenta(self.densities(bra, ket).astype(self.coupling.real.dtype))
        return (self.coupling.mT @ density.conj()).conj().astype(complex)

    @cached_property
    def second_order(self) -> float:
        """The shift of the lowest level."""
        at, cells = self.levels[:, 0].argmin(), cells_of(self.shape)
        q, after = momenta_of(self.shape), index_of(cells + cells[at], self.shape)
        amplitudes = self.factors * np.exp(1j * self.terms.offset @ q[at])
        vertex = np.zeros((self.cells, self.phonon.shape[1], *self.band.shape[1:]), complex)
        for t, (offset, a, b, _) in enumerate(zip(*self.terms, strict=True)):
            back = amplitudes[t].conj() * np.exp(-1j * q @ offset)
            vertex[:, :, a, b] += self.coupling[:, t] * amplitudes[t]
            vertex[:, :, b, a] += self.coupling[:, t] * back[:, None]
        vertex *= self.phonon.shape[1] ** 0.5  # so that the mean over the branches is their sum
        states = OnePhonon(self.band[at], self.band[after][:, None], vertex, self.phonon)
        return float(states.second_order().energy.sum())

    def pruned(self, lost: float) -> "Supercell":
        """Without the weakest terms, which together hold at most the share `lost` of Σ|V|²/ω."""
        squares = sum(
            np.abs(g) ** 2 @ (1 / w) for g, w in zip(self.coupling, self.phonon, strict=True)
        )
        weights = squares * np.abs(self.terms.factor)
        kept = strongest(weights, lost)
        if len(kept) == len(weights):  # a copy would double the memory
            return self
        missed = max(1 - weights[kept].sum() / weights.sum(), 0) if weights.any() else 0
        return replace(
            self,
            terms=self.terms.chosen(kept),
            coupling=self.coupling[:, kept],
            accuracy=self.accuracy + missed,
        )


def _real_if_close(values: np.ndarray) -> np.ndarray:
    is_real = np.abs(values.imag).max() <= ROUNDING * np.abs(values).max()
    return values.real if is_real else values
