"""Figures of mobilities and conductivities."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from polaron_jax.plots.style import (
    BLUE,
    RED,
    energy_unit,
    new_figure,
    shown_temperatures,
    temperature_label,
)
from polaron_jax.results.rows import has_units
from polaron_jax.results.types import Mobility


def plot_mobilities(results: Sequence[Mobility]) -> Figure:
    """A scan, or one conductivity; and from Boltzmann's equation, the rates."""
    first, with_rates = results[0], [x for x in results if x.rates is not None]
    has_curve = len(results) > 1 or first.conductivity is not None
    figure = new_figure(5.5 * (has_curve + bool(with_rates)), 4.2)
    panels = figure.subplots(1, has_curve + bool(with_rates), squeeze=False)[0]
    for theory, colour in zip(
        dict.fromkeys(x.approximation for x in results), (BLUE, RED), strict=False
    ):
        if len(results) > 1:
            plot_scan(
                panels[0],
                [x for x in results if x.approximation == theory],
                colour,
                theory or "all orders",
            )
        elif has_curve:
            plot_conductivity(panels[0], first, colour, temperature_label(first))
    for x in with_rates:
        panels[-1].plot(x.energies, x.rates, "o-", ms=3, lw=1, label=temperature_label(x))
        panels[-1].set(
            xlabel=f"energy above the edge{energy_unit(x)}", ylabel=rf"$\hbar/\tau${energy_unit(x)}"
        )
    for axes in panels:
        axes.legend(frameon=False)
    return figure


def _unit(result: Mobility) -> str:
    is_continuum = result.origin.parameters["model"] == "frohlich"
    return (
        " (cm²/Vs)"
        if has_units(result)
        else r" ($e/m\omega$)"
        if is_continuum
        else r" ($ea^2/\hbar$)"
    )


def plot_scan(
    axes: Axes, results: Sequence[Mobility], colour: str, label: str, shift: float = 1
) -> None:
    """Bars reach from `low` to `high`, and open symbols have not converged.

    The symbols' temperatures are multiplied by `shift`, to part the bars of two scans.
    """
    results = sorted(results, key=lambda result: result.temperature)
    names = "mean", "low", "high", "boltzmann", "converged"
    mean, low, high, boltzmann, good = (np.array([getattr(r, n) for r in results]) for n in names)
    true, name = shown_temperatures(results)
    x = shift * true
    axes.errorbar(x, mean, [mean - low, high - mean], fmt="o", ms=4, color=colour, label=label)
    axes.plot(x[~good], mean[~good], "o", ms=4, mfc="white", color=colour, zorder=3)
    if np.isfinite(boltzmann).any() and not results[0].approximation:
        is_named = "Boltzmann" in axes.get_legend_handles_labels()[1]
        axes.plot(true, boltzmann, "--", lw=1, color=colour, label="" if is_named else "Boltzmann")
    axes.set(xlabel=name, ylabel=rf"$\mu${_unit(results[0])}", xscale="log", yscale="log")
    marked = true[:: 1 + len(x) // 9]  # a scan seldom spans the decades that a log axis labels
    axes.set_xticks(marked, [f"{temperature:.3g}" for temperature in marked])
    axes.set_xticks([], minor=True)


def plot_conductivity(axes: Axes, result: Mobility, colour: str, label: str) -> None:
    rising = np.argsort(np.ravel(result.frequency))
    curves = (
        result.frequency,
        result.conductivity,
        result.conductivity_low,
        result.conductivity_high,
    )
    x, mean, low, high = (np.ravel(values)[rising] for values in curves)
    mean = np.where(low > 0, mean, np.nan)  # where noise reaches zero, a log axis shows nothing
    axes.plot(
        x,
        mean,
        "-" if result.converged else "--",
        lw=1.2,
        color=colour,
        label=label + " (not converged)" * (not result.converged),
    )
    axes.fill_between(x, low, high, where=low > 0, color=colour, alpha=0.25, lw=0)
    energy, mobility = energy_unit(result), _unit(result)
    axes.set(xlabel=rf"$\omega${energy}", ylabel=rf"$\mu(\omega)${mobility}", yscale="log")
