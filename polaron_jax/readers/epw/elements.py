"""The atoms' chemical symbols, which EPW's tables do not hold."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.constants import DALTON, ELEMENTS
from polaron_jax.readers.epw.files import Structure
from polaron_jax.readers.epw.options import texts_of

# A row of pw.x's ATOMIC_SPECIES; of an output's table of atoms; and of q2r.x's species.
_ROWS = (
    (r"^\s*([A-Za-z]{1,2})\S*\s+(\d+\.?\d*)\S*\s+\S+\.(?i:upf)", 1),
    (r"^\s*\d+\s+([A-Za-z]{1,2})\S*\s+(\d+\.\d+)\s+tau\(", 1),
    (r"^\s*\d+\s+'([A-Za-z]{1,2})[^']*'\s+(\d+\.\d+)", DALTON),
)


def elements_of(
    folder: Path, structure: Structure, given: Sequence[str] | None
) -> tuple[str, ...] | None:
    """Each atom's, if they are `given`, or if files in the folder name an element for each mass."""
    if given is not None:
        symbols = [str(symbol).capitalize() for symbol in given]
        counts = len(structure.species), structure.species.max() + 1
        if len(symbols) not in counts or not set(symbols) <= set(ELEMENTS):
            raise InputError(
                f"elements must name {counts[0]} atoms or {counts[1]} species, not {given}"
            )
        return tuple(
            symbols if len(symbols) == counts[0] else np.take(symbols, structure.species).tolist()
        )
    named = [
        (float(mass) / unit, symbol.capitalize())
        for _, text in texts_of(folder)
        for pattern, unit in _ROWS
        for symbol, mass in re.findall(pattern, text, re.MULTILINE)
        if symbol.capitalize() in ELEMENTS
    ]
    found = [
        {symbol for mass, symbol in named if abs(mass - own) < 0.006}
        for own in structure.masses / DALTON
    ]
    return tuple(x.pop() for x in found) if all(len(x) == 1 for x in found) else None
