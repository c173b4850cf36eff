"""The paper's figure: the sign of each approach, and the updates it needs for an error."""

import string
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from polaron_jax.plots.style import COLOURS
from polaron_jax.results.types import SelfEnergy

_NAMES = {"separate": "S (separate)", "grouped": "T (grouped)", "integrated": "integrated"}
_MARKERS = {"separate": "s", "grouped": "o", "integrated": "^"}
_PANELS = 8


def plot_comparison(results: Sequence[SelfEnergy]) -> Figure:
    tau = results[0].tau
    rising = np.argsort(tau)
    shown = rising[np.linspace(0, len(tau) - 1, min(len(tau), _PANELS)).round().astype(int)]
    rows = -(-len(shown) // 2)
    figure = Figure(figsize=(8, 2.8 * (rows + 1)))  # an automatic layout would take seconds
    margins = {"left": 0.1, "right": 0.97, "bottom": 0.2 / (rows + 1), "top": 1 - 0.12 / (rows + 1)}
    margins.update(hspace=0.42, wspace=0.27)
    grid = figure.add_gridspec(rows + 1, min(len(shown), 2), **margins)
    signs = figure.add_subplot(grid[0, :])
    signs.set(xlabel=r"$\tau$", ylabel="average sign")
    signs.set_title(f"(a) order {results[0].order}", loc="left")
    panels = [figure.add_subplot(grid[1 + i // 2, i % 2]) for i in range(len(shown))]
    for result in results:
        style: dict[str, Any] = {
            "color": COLOURS[result.method],
            "marker": _MARKERS[result.method],
            "ms": 4,
        }
        signs.plot(tau[rising], result.sign[rising], label=_NAMES[result.method], **style)
        for axes, index in zip(panels, shown, strict=True):
            samples = np.r_[result.history_samples[index], result.samples[index]]
            error = np.r_[result.history_error[index], result.error[index]]
            drawn = (samples > 0) & (error > 0)
            if drawn.any():
                axes.loglog(error[drawn] / abs(result.mean[index]), samples[drawn], lw=1, **style)
    signs.legend(frameon=False)
    for axes, index, letter in zip(panels, shown, string.ascii_lowercase[1:], strict=False):
        axes.set(xlabel="relative error reached", ylabel="updates or points")
        axes.set_title(rf"({letter}) $\tau = {tau[index]:g}$", loc="left")
        axes.grid(color="0.9")
    return figure
