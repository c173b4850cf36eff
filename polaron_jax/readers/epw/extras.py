"""The files that only some runs have: quadrupoles, the orbitals' positions, q2r.x's springs."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Shaped

from polaron_jax.checks import InputError
from polaron_jax.models.cells import cells_of, index_of
from polaron_jax.readers.epw.cells import Cells, nearest_images
from polaron_jax.readers.epw.files import Matrices, Structure, numbers_of, reading, words_of
from polaron_jax.readers.epw.options import Options

_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_PROJECTIONS = 200  # between the two constraints of the 'crystal' sum rule


def read_quadrupoles(folder: Path, options: Options, modes: int) -> np.ndarray | None:
    """(x, field, field). EPW uses the file whenever it is there, except in other kinds of sheet."""
    path = folder / "quadrupole.fmt"
    if options.system_2d not in (None, "no", "quadrupole"):
        return None
    were_on = _has_positions(folder, options)
    if not path.exists():
        if options.read_quadrupoles or options.system_2d == "quadrupole" or were_on:
            raise InputError(f"{path} is missing, but EPW's run has used quadrupoles; put it back")
        return None
    if were_on is False:
        raise InputError(
            f"{path} was not there when EPW wrote its tables, which so hold the quadrupoles' part "
            "already; move it away, or run EPW again"
        )
    with reading(path):
        rows = numbers_of(words_of(path, skipped_lines=1)[: 8 * modes]).reshape(modes, 8)
        places = (3 * rows[:, 0] + rows[:, 1] - 4).astype(int)
        if sorted(places) != list(range(modes)):
            raise ValueError("an atom or a direction is missing")
        return rows[np.argsort(places), 2:][:, _VOIGT]


def _has_positions(folder: Path, options: Options) -> bool | None:
    """Every second number of vmedata.fmt is zero unless quadrupoles were on."""
    structure, path = (options.file(folder, name) for name in ("wigner", "vmedata"))
    if not (path.is_file() and structure.is_file()):  # before 7.4 the file may have one table
        return None
    with path.open(encoding="latin-1") as file:
        return any(re.search(r"[1-9]", line) for line in file.readlines(1 << 12)[1::2])


def read_positions(path: Path, matrices: Matrices) -> np.ndarray:
    """⟨a 0|r|b R⟩ (cells, a, b, 3) in bohr, in the form that EPW's term with quadrupoles takes."""
    cells, orbitals, _ = matrices.hopping.shape
    with reading(path):
        pairs = numbers_of(words_of(path)).reshape(orbitals, orbitals, cells, 3, 2, 2)[..., 1, :]
        return np.moveaxis(pairs @ [1, 1j], 2, 0)


class Constants(NamedTuple):
    """What q2r.x writes."""

    charges: Shaped[np.ndarray, "x field"]
    epsilon: np.ndarray
    ewald: float
    is_xml: bool
    springs: Shaped[np.ndarray, "*grid atom 3 atom 3"]


def _from_text(path: Path, atoms: int) -> Constants:
    lines = [line.split() for line in path.read_text("latin-1").splitlines() if line.strip()]
    kinds, found, lattice = map(int, lines[0][:3])
    (has_charges, *ewald), *rest = lines[1 + 3 * (lattice == 0) + kinds + found :]
    epsilon, charges = np.eye(3), np.zeros((atoms, 3, 3))
    if has_charges == "T":
        epsilon = np.array(rest[:3], float)
        charges = np.array([rest[4 + 4 * a : 7 + 4 * a] for a in range(atoms)], float)
        rest = rest[3 + 4 * atoms :]
    grid = tuple(map(int, rest[0]))
    if found != atoms or len(rest) != 1 + 9 * atoms**2 * (1 + np.prod(grid)):
        raise ValueError("another crystal")
    values = numbers_of([row[3] for row in rest[1:]]).reshape(3, 3, atoms, atoms, -1)[..., 1:]
    springs = values.reshape(3, 3, atoms, atoms, *grid[::-1]).transpose(6, 5, 4, 2, 0, 3, 1)
    return Constants(charges.mT.reshape(-1, 3), epsilon, float((ewald or ["1"])[0]), False, springs)


def _from_xml(path: Path, atoms: int) -> Constants:
    """Its matrices are in Fortran's order."""
    try:
        texts = {
            x.tag: x.text if x.find("IFC") is None else x.findtext("IFC")
            for x in ElementTree.parse(path).iter()
        }
    except ElementTree.ParseError as error:
        raise ValueError("not XML") from error

    def numbers(tag: str, default: str = "") -> np.ndarray:
        return numbers_of((texts.get(tag) or default).split())

    grid = tuple(numbers("MESH_NQ1_NQ2_NQ3").astype(int))
    tags = (
        "s_s1_m1_m2_m3." + ".".join(str(i + 1) for i in at)
        for at in np.ndindex(atoms, atoms, *grid)
    )
    springs = np.array([numbers(tag).reshape(3, 3) for tag in tags]).reshape(
        atoms, atoms, *grid, 3, 3
    )
    return Constants(
        np.array([numbers(f"Z_AT_.{a + 1}", "0 " * 9) for a in range(atoms)]).reshape(-1, 3),
        numbers("EPSILON", "1 0 0 0 1 0 0 0 1").reshape(3, 3).T,
        float(numbers("alpha_ewald", "1")[0]),
        True,
        springs.transpose(2, 3, 4, 0, 6, 1, 5),
    )


def read_constants(folder: Path, options: Options, atoms: int) -> Constants:
    """From `dvscf_dir`, the folder, or one folder down; with EPW's sum rule."""
    places = [folder / (options.dvscf_dir or "save"), folder, *sorted(folder.glob("*/"))]
    paths = [place / name for place in places for name in ("ifc.q2r", "ifc.q2r.xml")]
    if not (path := next(filter(Path.is_file, paths), None)):
        raise InputError(
            f"{paths[0]} is missing. With lifc, the force constants are in that file of q2r.x"
        )
    if (rule := options.asr_typ) is None:
        raise InputError(
            f"{folder}: with lifc, the files do not record the sum rule. Put EPW's input there, "
            "or give asr_typ (--asr-typ simple or crystal)"
        )
    if rule not in ("simple", "crystal"):
        raise InputError(f"asr_typ = {rule!r} is not covered; only 'simple' and 'crystal' are")
    with reading(path):
        found = (_from_xml if path.suffix == ".xml" else _from_text)(path, atoms)
    charges, springs = found.charges.reshape(atoms, 3, 3), found.springs.copy()
    if rule == "simple":
        springs[0, 0, 0, range(atoms), :, range(atoms)] -= springs.sum((0, 1, 2, 5))
    for _ in range(_PROJECTIONS * (rule == "crystal")):
        springs -= springs.mean((0, 1, 2, 5), keepdims=True)
        opposite = np.roll(springs[::-1, ::-1, ::-1], 1, (0, 1, 2))
        springs = (springs + opposite.transpose(0, 1, 2, 5, 6, 3, 4)) / 2
    return found._replace(charges=(charges - charges.mean(0)).reshape(-1, 3), springs=springs)


def springs_on_cells(constants: Constants, structure: Structure) -> tuple[Cells, np.ndarray]:
    """Each at its shortest bonds, as (cells, x, x). q2r.x counts the cells the other way round."""
    grid, atoms = constants.springs.shape[:3], len(structure.masses)
    shifts = (structure.positions - structure.positions[:, None]).reshape(-1, 3)
    pair, _, vectors, shares = nearest_images(cells_of(grid), grid, structure.lattice, shifts)
    distinct, which = np.unique(vectors, axis=0, return_inverse=True)
    weights = np.zeros((len(distinct), atoms**2))
    weights[which.ravel(), pair] = shares
    springs = constants.springs.reshape(-1, 3 * atoms, 3 * atoms)[index_of(-distinct, grid)]
    return Cells(distinct, weights.reshape(-1, atoms, atoms)), springs
