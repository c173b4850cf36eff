"""The figure of a model's bare bands and phonons along a path."""

from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from polaron_jax.models.cells import cells_of
from polaron_jax.models.geometry import geometry_of
from polaron_jax.plots.style import BLUE, RED, new_figure

_CLOSEST = 0.04  # of the path's length, between two labels


def _special_points(model: Any, momenta: np.ndarray, distance: np.ndarray) -> dict[float, str]:
    """Γ, and others by their coordinates in reciprocal vectors, which need no convention."""
    if not model.space.is_periodic:
        return dict.fromkeys(distance[~momenta.any(1)], "Γ")
    sixths, found = 3 * model.to_zone(momenta) / np.pi, {}
    reciprocal = np.linalg.inv(geometry_of(model).steps).T
    for i, start in enumerate(sixths):
        step = sixths[min(i + 1, len(sixths) - 1)] - start
        point = np.round(start + step / 2).astype(int)
        share = np.clip((point - start) @ step / (step @ step or 1), 0, 1)
        lengths = np.linalg.norm((point % 6 - 6 * cells_of((3,) * model.dim)) @ reciprocal, axis=1)
        is_corner = np.sum(lengths < 1.001 * lengths.min()) > 2
        if np.abs(start + share * step - point).max() < 0.01 and (is_corner or not any(point % 3)):
            name = f"({', '.join(str(Fraction(int(n), 6)) for n in point)})"
            found[np.interp(i + share, range(len(sixths)), distance)] = name if any(point) else "Γ"
    for end in 0, -1:
        name = f"({', '.join(f'{x:.2g}' for x in (sixths[end] / 6).round(3) + 0)})"
        found.setdefault(distance[end], name)
    apart: dict[float, str] = {}
    for x, name in found.items():
        if all(abs(x - other) > _CLOSEST * distance[-1] for other in apart):
            apart[x] = name
    return apart


def plot_bands(model: Any, momenta: np.ndarray, carrier: np.ndarray, phonon: np.ndarray) -> Figure:
    """A hole's energies are turned back into the valence bands, as they are always drawn."""
    energy, momentum = (" (meV)", " (1/Å)") if model.has_units else ("", "")
    distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(momenta, axis=0), axis=1))]
    points, figure = _special_points(model, momenta, distance), new_figure(9, 4.4)
    bands = ("valence bands", -carrier) if getattr(model, "is_hole", False) else ("bands", carrier)
    for axes, (name, values), colour in zip(
        figure.subplots(1, 2), (bands, ("phonons", phonon)), (BLUE, RED), strict=True
    ):
        for x in points:
            axes.axvline(x, color="0.85", lw=0.8)
        axes.plot(distance, values, "-" if len(distance) > 1 else "o", color=colour, lw=1.2)
        axes.set(xlabel=f"momentum along the path{momentum}", ylabel=f"{name}{energy}")
        top = axes.secondary_xaxis("top")
        top.set_xticks(list(points), list(points.values()), size="small")
        for label in top.get_xticklabels():
            if label.get_text() != "Γ":
                label.set(rotation=45, ha="left")
    return figure
