"""One run of EPW: its files, checked against each other."""

import hashlib
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.constants import RYDBERG
from polaron_jax.models.long_range import LongRange
from polaron_jax.readers.epw.cells import Cells, as_written, find_cells
from polaron_jax.readers.epw.dipoles import Moments, long_range_of
from polaron_jax.readers.epw.extras import (
    read_constants,
    read_quadrupoles,
    springs_on_cells,
)
from polaron_jax.readers.epw.files import (
    Matrices,
    Structure,
    find_vertex,
    read_matrices,
    read_structure,
    vertex_cells,
)
from polaron_jax.readers.epw.options import SHEETS, Options, find_options
from polaron_jax.readers.epw.vertex import (
    Coarse,
    hermitian_defect,
    on_grid,
    read_vertex,
)


class Run(NamedTuple):
    folder: Path
    options: Options
    matrices: Matrices
    structure: Structure
    cells: list[Cells]  # of the electrons, the phonons and the vertex
    grid: tuple[int, ...]  # of the phonons
    dim: int
    sign: int  # -1 for a hole
    path: Path  # of the vertex
    coarse: Coarse
    total: np.ndarray  # its values on the grid's cells
    moments: Moments
    defect: float  # of its Hermiticity

    @property
    def title(self) -> str:
        return self.path.name.partition(".epmatwp")[0]

    def long_range(self) -> LongRange:
        return long_range_of(self.structure, self.moments, self.options, self.grid, self.sign)

    def digest(self) -> str:
        """Of the files' own numbers, which are the same on every machine."""
        settings = self.grid, bool(self.moments.charges.any()), self.options.old_gaussian is True
        digest = hashlib.sha256(repr(settings).encode())
        tables = self.structure[:5], self.matrices[1:5], vertex_cells(self.path, self.matrices)
        rarer = [self.moments.quadrupoles] if self.moments.quadrupoles is not None else []
        for values in itertools.chain(*tables, rarer):
            digest.update(np.ascontiguousarray(values).tobytes())
        digest.update(str(self.options.system_2d).encode() * (self.dim == 2))
        return digest.hexdigest()[:16]


def read_run(folder: Path, given: Options, sign: int, is_mended: bool) -> Run:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one in which EPW ran")
    if given.spin is None and any(folder.glob("*.down.fmt")):
        raise InputError(
            f"{folder} holds a spin-polarised run (lsda); give spin (--spin up or down)"
        )
    options = find_options(folder, given, as_written(given.file(folder, "wigner")))
    matrices = read_matrices(options.file(folder, "epwdata"))
    structure = read_structure(options.file(folder, "crystal"), matrices)
    modes = len(matrices.charges)
    orbitals = len(structure.centres)
    check_integer(f"{folder}: the number of orbitals", orbitals, 1, limits.CRYSTAL_ORBITALS)
    check_integer(f"{folder}: the number of modes", modes, 3, limits.CRYSTAL_BRANCHES)
    cells, grid = find_cells(folder, options, structure, matrices)
    dim = _dimensions(folder, options, structure, grid)
    path = find_vertex(folder, options.prefix, options.outdir, options.channel(folder))
    scale = sign * RYDBERG**1.5 / np.sqrt(structure.masses.repeat(3))
    coarse = read_vertex(path, matrices, cells, scale)
    total = on_grid(coarse, grid)
    defect = hermitian_defect(path, coarse, total, grid)

    moments = Moments(matrices.charges, matrices.epsilon, read_quadrupoles(folder, options, modes))
    if not matrices.springs.any():  # lifc
        moments, cells[1], springs = _from_q2r(folder, options, structure, moments, is_mended)
        matrices = matrices._replace(springs=springs)
    if options.lpolar is None and moments.charges.any():
        raise InputError(
            f"{folder}: the files do not record lpolar, which decides whether they hold the dipole "
            "terms. Put EPW's input there, or give lpolar (--lpolar or --no-lpolar)"
        )
    moments = moments._replace(charges=moments.charges * bool(options.lpolar))
    has_fields = moments.charges.any() or moments.quadrupoles is not None
    if structure.is_recent:  # whatever an old output in the folder says
        options = options._replace(old_gaussian=given.old_gaussian)
    elif has_fields and dim == 3 and options.old_gaussian is None:
        raise InputError(
            f"{folder} is from Quantum ESPRESSO 7.2 or earlier. The dipole term changed with 7.2, "
            "which the files do not show: put EPW's output there, or give version (--qe-version)"
        )
    files = folder, options, matrices, structure, cells, grid
    return Run(*files, dim, sign, path, coarse, total, moments, defect)


def _dimensions(folder: Path, options: Options, structure: Structure, grid: tuple[int, ...]) -> int:
    if options.system_2d is None and (grid[2] == 1 or structure.reach):
        raise InputError(
            f"{folder} may be a sheet, and its files do not record system_2d. Put EPW's input "
            f"there, or give system_2d (--system-2d): no, {', '.join(SHEETS)}"
        )
    if options.system_2d in (None, "no"):
        return 3
    if (
        grid[2] > 1
        or np.abs(np.r_[structure.lattice[2, :2], structure.lattice[:2, 2]]).max() > 1e-6
    ):
        raise InputError(f"{folder}: with system_2d, the sheet must lie in xy, and have nq3 = 1")
    if options.system_2d == "dipole_sh" and not structure.is_isolated:
        raise InputError(
            f"{folder}: system_2d = 'dipole_sh' is not covered for a periodic stack of slabs. Run "
            "pw.x with assume_isolated = '2D' and EPW with epbwrite, or choose another system_2d"
        )
    has_reach = options.system_2d in ("dipole_sp", "quadrupole")
    if has_reach != bool(structure.reach) and options.lpolar is not False:
        raise InputError(
            f"{folder}: crystal.fmt is not from a run with system_2d = {options.system_2d!r}"
        )
    return 2


def _from_q2r(
    folder: Path, options: Options, structure: Structure, moments: Moments, is_mended: bool
) -> tuple[Moments, Cells, np.ndarray]:
    """EPW adds other long-range springs than q2r.x took out: it skips a text file's width."""
    if options.system_2d not in (None, "no"):
        raise InputError(f"{folder}: lifc is not covered for a sheet; run EPW without it")
    found = read_constants(folder, options, len(structure.masses))
    ewald = (found.ewald if found.is_xml or is_mended else 1), (found.ewald if found.is_xml else 1)
    moments = Moments(found.charges, found.epsilon, moments.quadrupoles, ewald, not is_mended)
    return moments, *springs_on_cells(found, structure)
