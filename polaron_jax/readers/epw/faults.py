"""What a crystal's tables show of a first-principles run that went wrong."""

from pathlib import Path

import numpy as np

from polaron_jax.checks import InputError, warn_of_model
from polaron_jax.models.cells import momenta_of
from polaron_jax.models.wannier_tables import WannierTables
from polaron_jax.readers.epw.cells import Cells
from polaron_jax.readers.epw.files import Structure

_OUTER_SHARE = 0.3  # of a table's entries, the furthest
_SLOW_DECAY = 0.03  # of its squares, which those may hold
_IMAGINARY = 0.03  # of the highest phonon; interpolation alone gives less, near Γ


def without_imaginary_phonons(
    folder: Path, tables: WannierTables, grid: tuple[int, ...], is_sheet: bool
) -> WannierTables:
    """They are refused, but a sheet's flexural branch is so soft that it is often imaginary near Γ.

    Where it then passes through zero, its coupling would diverge, so that rim is left out too.
    """
    q = np.vstack([momenta_of(grid), momenta_of((31, 31, 1) if is_sheet else (7, 7, 7))])
    squares, patterns = np.linalg.eigh(tables.dynamical_matrix(q, np))
    is_flexural = is_sheet & ((np.abs(patterns[:, 2::3]) ** 2).sum(1) > 0.5)
    is_flexural &= (np.abs(q).max(1) < np.pi / 2)[:, None]
    others = np.where(is_flexural, 0, squares)
    if others.min() < -(_IMAGINARY**2) * squares.max():
        where = (q[others.min(1).argmin()] / (2 * np.pi)).round(3)
        raise InputError(
            f"{folder}: a phonon is imaginary, {(-others.min()) ** 0.5:.3g}i meV at q = {where} "
            "in reciprocal vectors. Relax the structure, or converge the phonons; and check lpolar"
        )
    if (lowest := squares[is_flexural].min(initial=0)) < -(tables.softest(np.float32).min() ** 2):
        warn_of_model(
            f"{folder}: the flexural phonon is imaginary near Γ, "
            f"down to {(-lowest) ** 0.5:.2g}i meV, and is left out there"
        )
        return tables.without_soft_flexural()
    return tables


def warn_of_slow_decay(
    folder: Path, structure: Structure, electrons: Cells, hopping: np.ndarray, vertex: np.ndarray
) -> None:
    centres = structure.centres
    lengths = np.linalg.norm(
        (electrons.vectors @ structure.lattice)[:, None, None] + centres - centres[:, None], axis=-1
    )
    weights = np.broadcast_to(electrons.weights, lengths.shape)
    is_outer = (
        lengths
        > np.quantile(lengths, 1 - _OUTER_SHARE, weights=weights, method="inverted_cdf") - 1e-3
    )
    tables = {
        "hopping": np.abs(hopping * weights) ** 2 * np.any(electrons.vectors, 1).reshape(-1, 1, 1),
        "vertex": vertex,
    }
    for name, squares in tables.items():
        if (share := squares[is_outer].sum() / (squares.sum() or 1)) > _SLOW_DECAY:
            warn_of_model(
                f"{folder}: the {name} does not die away; {share:.0%} of its squares lie near the "
                "supercell's edge. Have the Wannier functions localised? Is the k grid fine?"
            )
