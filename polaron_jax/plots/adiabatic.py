"""The figure of an adiabatic polaron."""

import numpy as np
from matplotlib.figure import Figure

from polaron_jax.plots.style import new_figure
from polaron_jax.results.rows import CRYSTALS
from polaron_jax.results.types import Adiabatic

_SHOWN = 2e-3  # of the largest density or displacement, at the edge of what is drawn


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
