"""A warm sheet's flexural phonons, which shift its lines without end.

They mix bands by a rigid shift, and only the Debye–Waller term, which linear coupling lacks,
cancels that. So a spectrum cuts the softest off, and counts what the cut is worth.
"""

import numpy as np

from polaron_jax.arrays import Scalar
from polaron_jax.checks import is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.wannier_tables import FLEXURAL_CUT
from polaron_jax.probing.lowering import check_model
from polaron_jax.probing.one_phonon import OnePhonon

_OCTAVES = 3  # above the cut, over which the shift is averaged


def is_warm_sheet(model: Model, temperature: Scalar) -> bool:
    return model.has_flexural_branch and (is_traced(temperature) or bool(np.any(temperature)))


def with_flexural_cut(model: Model, temperature: Scalar) -> Model:
    check_model(model)
    return model.without_soft_flexural() if is_warm_sheet(model, temperature) else model


def shift_by_halving(states: OnePhonon, unit: float, eta: float) -> float:
    """Of the lowest line, each time that the cut is halved. In-plane phonons soon add nothing."""
    (bare, edge), (levels, vectors) = map(np.linalg.eigh, (states.bare, states.electron))
    squares = np.abs(vectors.conj().mT @ states.vertex @ edge[:, 0]) ** 2
    gaps = levels + states.phonon[:, None] - bare[0]
    shifts = (squares * gaps / (gaps**2 + eta**2)).sum(1) / len(gaps)
    is_near = unit * np.abs(states.phonon) < 2**_OCTAVES * FLEXURAL_CUT
    return float(shifts[is_near].sum() / _OCTAVES)


def endless_shift(shift: float) -> str:
    return (
        "without a Debye–Waller term, a sheet's flexural phonons lower the line by another "
        f"{shift:.2g} meV each time that their cut is halved"
    )
