"""Figures of mobilities and conductivities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from polaron_jax.plots.style import BLUE, new_figure
from polaron_jax.results.rows import CRYSTALS
from polaron_jax.results.types import Mobility


def plot_mobilities(results: Sequence[Mobility]) -> Figure:
    figure = new_figure(6, 4.2)
    axes = figure.subplots()
    if len(results) > 1:
        plot_scan(axes, results, BLUE, "all orders")
    else:
        plot_conductivity(axes, results[0], BLUE, f"$T$ = {results[0].temperature:.4g}")
    axes.legend(frameon=False)
    return figure


def _units(result: Mobility) -> tuple[str, str]:
    is_crystal = result.origin.parameters["model"] in CRYSTALS
    return (" (meV)", " (cm²/Vs)") if is_crystal else ("", r" ($e/m\omega$)")


def plot_scan(axes: Any, results: Sequence[Mobility], colour: Any, label: str) -> None:
    """Bars show the range that the data allow. Open symbols have not converged."""
    results = sorted(results, key=lambda result: result.temperature)
    names = "temperature", "mean", "low", "high", "boltzmann", "converged"
    x, mean, low, high, boltzmann, good = (
        np.array([getattr(r, n) for r in results]) for n in names
    )
    axes.errorbar(x, mean, [mean - low, high - mean], fmt="o", ms=4, color=colour, label=label)
    axes.plot(x[~good], mean[~good], "o", ms=4, mfc="white", color=colour, zorder=3)
    is_named = "Boltzmann" in axes.get_legend_handles_labels()[1]
    axes.plot(x, boltzmann, "--", lw=1, color=colour, label="" if is_named else "Boltzmann")
    energy, mobility = _units(results[0])
    axes.set(xlabel=f"$T${energy}", ylabel=rf"$\mu${mobility}", xscale="log", yscale="log")
    marked = x[:: 1 + len(x) // 9]  # a scan seldom spans the decades that a log axis labels
    axes.set_xticks(marked, [f"{temperature:.3g}" for temperature in marked])
    axes.set_xticks([], minor=True)


def plot_conductivity(axes: Any, result: Mobility, colour: Any, label: str) -> None:
    rising = np.argsort(np.ravel(result.frequency))
    curves = (
        result.frequency,
        result.conductivity,
        result.conductivity_low,
        result.conductivity_high,
    )
    x, mean, low, high = (np.ravel(values)[rising] for values in curves)
    axes.plot(
        x,
        mean,
        "-" if result.converged else "--",
        lw=1.2,
        color=colour,
        label=label + " (not converged)" * (not result.converged),
    )
    axes.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)
    energy, mobility = _units(result)
    axes.set(xlabel=rf"$\omega${energy}", ylabel=rf"$\mu(\omega)${mobility}", yscale="log")
