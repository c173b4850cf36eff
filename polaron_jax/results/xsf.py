"""An adiabatic polaron in XCrySDen's structure format, which VESTA reads too."""

from dataclasses import replace
from typing import Any

import numpy as np

from polaron_jax.constants import ELEMENTS
from polaron_jax.results.types import Adiabatic

# Standard atomic weights (IUPAC), from hydrogen on.
_WEIGHTS = """
1.008 4.003 6.94 9.012 10.81 12.011 14.007 15.999 18.998 20.18 22.99 24.305 26.982 28.085 30.974
32.06 35.45 39.948 39.098 40.078 44.956 47.867 50.942 51.996 54.938 55.845 58.933 58.693 63.546
65.38 69.723 72.63 74.922 78.971 79.904 83.798 85.468 87.62 88.906 91.224 92.906 95.95 98 101.07
102.906 106.42 107.868 112.414 114.818 118.71 121.76 127.6 126.904 131.293 132.905 137.327 138.905
140.116 140.908 144.242 145 150.36 151.964 157.25 158.925 162.5 164.93 167.259 168.934 173.045
174.967 178.49 180.948 183.84 186.207 190.23 192.217 195.084 196.967 200.592 204.38 207.2 208.98
209 210 222 223 226 227 232.038 231.036 238.029
"""
_MOST_POINTS, _POINTS_IN_CELL = 96, 8  # of the density's grid, on each axis


def _density_on_grid(polaron: Adiabatic, centres: np.ndarray) -> np.ndarray:
    """Each orbital's share is drawn as a Gaussian around its centre, in 1/Å³."""
    sites = np.array(polaron.density.shape[:3])
    points = np.clip(_MOST_POINTS // sites, 1, _POINTS_IN_CELL)
    volume = abs(np.linalg.det(polaron.lattice))
    turns = np.meshgrid(*map(np.fft.fftfreq, sites * points, 1 / points), indexing="ij")
    momenta = 2 * np.pi * np.stack(turns, -1) @ np.linalg.inv(polaron.lattice).T
    width = np.cbrt(volume) * max(0.2, 1 / points.min())
    spectra = np.tile(np.fft.fftn(polaron.density, axes=(0, 1, 2)), (*points, 1))
    spectrum = (spectra * np.exp(-1j * momenta @ centres.T)).sum(-1)
    smooth = np.fft.ifftn(spectrum * np.exp(-(momenta**2).sum(-1) * width**2 / 2)).real
    return np.maximum(smooth, 0) * points.prod() / volume


def _atomic_numbers(crystal: Any) -> np.ndarray:
    """Without names they are guessed from the masses, and never as a noble gas."""
    if crystal.elements:
        return 1 + np.array([ELEMENTS.index(symbol) for symbol in crystal.elements])
    weights = np.array(_WEIGHTS.split(), float)
    weights[[1, 9, 17, 35, 53, 85]] = np.inf
    return 1 + np.abs(weights - crystal.masses[:, None]).argmin(1)


def as_xsf(polaron: Adiabatic, crystal: Any) -> str:
    """The atoms lie at rest, and their displacements in Å take the place of forces."""
    positions, centres, is_sheet = crystal.positions, crystal.centres, crystal.dim == 2
    if is_sheet:  # one cell high, with the layer in its middle
        lift = [0, 0, crystal.lattice[2, 2] / 2 - positions[:, 2].mean()]
        positions, centres = positions + lift, centres + lift
        polaron = replace(polaron, density=polaron.density[:, :, None], lattice=crystal.lattice)

    def rows(values: Any) -> list[str]:
        return [" ".join(f"{x:.6g}" for x in row) for row in values]

    sites = polaron.density.shape[:3]
    supercell, cells = (
        np.array(sites)[:, None] * polaron.lattice,
        np.indices(sites).reshape(3, -1).T,
    )
    places = ((cells @ polaron.lattice)[:, None] + positions).reshape(-1, 3)
    elements = _atomic_numbers(crystal)
    atoms = np.column_stack(
        [np.tile(elements, len(cells)), places, polaron.displacement.reshape(-1, 3)]
    )
    # The format's grids repeat their first point at the end, and run fastest along the first axis.
    grid = np.pad(_density_on_grid(polaron, centres), (0, 1), "wrap")
    return "\n".join([
        f"# adiabatic polaron of energy {polaron.energy:.6g}; the vectors are displacements",
        "SLAB" if is_sheet else "CRYSTAL",
        "PRIMVEC", *rows(supercell), "PRIMCOORD", f"{len(atoms)} 1", *rows(atoms),
        "BEGIN_BLOCK_DATAGRID_3D", "polaron", "BEGIN_DATAGRID_3D_density",
        *rows([grid.shape, np.zeros(3), *supercell]), *rows(grid.T.reshape(-1, len(grid))),
        "END_DATAGRID_3D", "END_BLOCK_DATAGRID_3D", "",
    ])  # fmt: skip
