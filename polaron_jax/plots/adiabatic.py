"""Figures of a model without sampling: its bare bands, and its adiabatic polaron."""

import numpy as np
from matplotlib.figure import Figure

from polaron_jax.plots.style import BLUE, RED, new_figure
from polaron_jax.results.rows import CRYSTALS
from polaron_jax.results.types import Adiabatic

_SHOWN = 2e-3  # of the largest density or displacement, at the edge of what is drawn


def plot_bands(
    distance: np.ndarray, bands: dict[str, np.ndarray], has_units: bool, corners: dict[float, str]
) -> Figure:
    """`bands` are the carrier's and the phonons', by name. `corners` name places on the path."""
    figure, (energy, momentum) = new_figure(9, 3.8), (" (meV)", " (1/Å)") if has_units else ("", "")
    for axes, (name, values), colour in zip(
        figure.subplots(1, 2), bands.items(), (BLUE, RED), strict=True
    ):
        axes.plot(distance, values, "-" if len(distance) > 1 else "o", color=colour, lw=1.2)
        axes.set(xlabel=f"momentum along the path{momentum}", ylabel=f"{name}{energy}")
        axes.secondary_xaxis("top").set_xticks(list(corners), list(corners.values()))
    return figure


def plot_adiabatic(polaron: Adiabatic) -> Figure:
    """In three dimensions, the plane of the first two lattice vectors through the centre."""
    dim, figure = len(polaron.lattice), new_figure(9, 3.8)
    left, right = figure.subplots(1, 2)
    has_units = polaron.parameters["model"] in CRYSTALS
    length = " (Å)" * has_units
    state = " meV" * has_units
    state += "" if polaron.localised else ", not localised"
    figure.suptitle(
        f"$E$ = {polaron.energy:.6g}{state}" + ", not converged" * (not polaron.converged)
    )
    middle = np.array(polaron.density.shape[:dim]) // 2
    if dim == 1:
        x = np.arange(len(polaron.density)) - middle[0]
        reach = np.abs(x[polaron.density.sum(1) >= _SHOWN * polaron.density.max()]).max() + 2
        for axes, name in ((left, "density"), (right, "displacement")):
            axes.plot(x, getattr(polaron, name), "o-", ms=3, lw=1)
            axes.set(xlabel="site", ylabel=name, xlim=(-reach, reach))
        return figure
    plane = (slice(None), slice(None), *middle[2:])
    density, moves = polaron.density[plane].sum(-1), polaron.displacement[plane]
    steps = np.linalg.cholesky(polaron.lattice[:2] @ polaron.lattice[:2].T)
    x, y = np.tensordot(steps.T, np.indices(density.shape) - middle[:2, None, None], 1)
    sizes = np.linalg.norm(moves.reshape(*density.shape, -1), axis=-1)
    for axes, values, name in (
        (left, density, "density"),
        (right, sizes, "size of the displacements" + length * (moves.ndim == 4)),
    ):
        figure.colorbar(axes.pcolormesh(x, y, values, shading="nearest", cmap="magma"), label=name)
        axes.set(aspect="equal", xlabel=f"$x${length}", ylabel=f"$y${length}")
    return figure
