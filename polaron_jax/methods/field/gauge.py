"""The phases of the phonons in which the electron couples to a real field."""

from dataclasses import replace

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.models.cells import cells_of, index_of
from polaron_jax.probing.supercell import Supercell

_ALLOWED = 1e-3  # relative mismatch between q and -q; tables from files reach a tenth of it
_PHASE = np.exp(0.7j)  # any, so long as no model's vertex is exactly orthogonal to it


def opposite_momenta(shape: tuple[int, ...]) -> np.ndarray:
    return index_of(-cells_of(shape), shape)


def with_real_field(cell: Supercell) -> Supercell:
    """The same physics, with G(-q) = G(q)*. Any other vertex is refused."""
    opposite, coupling = opposite_momenta(cell.shape), cell.coupling.astype(complex)
    _check_displacements(cell, opposite)
    mirrored = opposite < np.arange(cell.cells)
    coupling[mirrored] = coupling[opposite[mirrored]].conj()
    phonon = np.where(mirrored[:, None], cell.phonon[opposite], cell.phonon)
    for q in np.flatnonzero(opposite == np.arange(cell.cells)):
        levels = np.round(phonon[q] / phonon.max() / _ALLOWED * 10)
        for level in np.unique(levels):
            coupling[q][:, levels == level] = _real(coupling[q][:, levels == level])
    return replace(cell, phonon=phonon, coupling=coupling)


def _real(coupling: np.ndarray) -> np.ndarray:
    """For modes of one energy, a real G with the same Re G G†, which moves smoothly with G."""
    axes, sizes, _ = np.linalg.svd(np.hstack([coupling.real, coupling.imag]), full_matrices=False)
    left, _, right = np.linalg.svd((_PHASE * coupling).real, full_matrices=False)
    return axes * sizes @ (axes.T @ left @ right)


def _check_displacements(cell: Supercell, opposite: np.ndarray) -> None:
    """A phonon of momentum q must act as one of -q does when it is absorbed."""
    mixtures = np.random.default_rng(0).normal(size=(3, len(cell.terms.row)))
    for power in (0, -1):
        modes = mixtures @ cell.coupling * cell.phonon[:, None] ** (power / 2)
        squares = modes @ modes.conj().mT
        if np.abs(squares - squares[opposite].conj()).max() > _ALLOWED * np.abs(squares).max():
            raise InputError(
                "method 'field' needs a vertex that couples to displacements b + b†: absorbing q "
                "must be emitting -q, with the same energy. For this model, use the population"
            )
