"""Figures of mobilities and conductivities."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from polaron_jax.plots.style import (
    BLUE,
    GREEN,
    PURPLE,
    RED,
    energy_unit,
    new_figure,
    shown_temperatures,
    temperature_label,
)
from polaron_jax.results.rows import has_units, mobility_unit
from polaron_jax.results.types import Mobility


def plot_mobilities(results: Sequence[Mobility]) -> Figure:
    """A scan, or one conductivity; and from Boltzmann's equation, the rates."""
    first, with_rates = results[0], [x for x in results if x.rates is not None]
    has_curve = len(results) > 1 or first.conductivity is not None
    figure = new_figure(5.5 * (has_curve + bool(with_rates)), 4.2)
    panels = figure.subplots(1, has_curve + bool(with_rates), squeeze=False)[0]
    names = [_name(x) for x in results]
    for name, colour in zip(dict.fromkeys(names), itertools.cycle((BLUE, RED, GREEN, PURPLE))):
        if len(results) > 1:
            own = [x for x, its in zip(results, names, strict=True) if its == name]
            plot_scan(panels[0], own, colour, name)
        elif has_curve:
            plot_conductivity(panels[0], first, colour, f"{temperature_label(first)}, {name}")
    for x in with_rates:
        panels[-1].plot(x.energies, x.rates, "o-", ms=3, lw=1, label=temperature_label(x))
        panels[-1].set(
            xlabel=f"energy above the edge{energy_unit(x)}", ylabel=rf"$\hbar/\tau${energy_unit(x)}"
        )
    for axes in panels:
        axes.legend(frameon=False)
    return figure


def _name(result: Mobility) -> str:
    parts = [result.approximation or "all orders"]
    if np.size(result.direction) > 1:
        parts.append(f"along ({', '.join(f'{x:.3g}' for x in result.direction.round(4) + 0)})")
    if result.eta:
        parts.append(rf"$\eta$ = {result.eta:g}" + " meV" * has_units(result))
    return ", ".join(parts)


def _scale(values: np.ndarray) -> str:
    return "log" if np.any(np.isfinite(values) & (values > 0)) else "linear"


def _unit(result: Mobility) -> str:
    typeset = {"cm2/Vs": "cm²/Vs", "e / (m omega)": r"$e/m\omega$", "e a^2 / hbar": r"$ea^2/\hbar$"}
    return f" ({typeset[mobility_unit(result)]})"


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
    x, is_endless = shift * true, np.isinf(mean)
    at_top: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": colour}
    if is_endless.any():
        axes.plot(x[is_endless], np.ones(is_endless.sum()), "^", label="infinite", **at_top)
    mean, boltzmann = (np.where(is_endless, np.nan, values) for values in (mean, boltzmann))
    axes.errorbar(x, mean, [mean - low, high - mean], fmt="o", ms=4, color=colour, label=label)
    axes.plot(x[~good], mean[~good], "o", ms=4, mfc="white", color=colour, zorder=3)
    if np.isfinite(boltzmann).any() and not results[0].approximation:
        is_named = "Boltzmann" in axes.get_legend_handles_labels()[1]
        axes.plot(true, boltzmann, "--", lw=1, color=colour, label="" if is_named else "Boltzmann")
    axes.set(xlabel=name, ylabel=rf"$\mu${_unit(results[0])}", xscale="log", yscale=_scale(mean))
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
    # Where noise reaches zero, a log axis shows nothing.
    mean = np.where((low > 0) | (high == 0), mean, np.nan)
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
    axes.set(xlabel=rf"$\omega${energy}", ylabel=rf"$\mu(\omega)${mobility}", yscale=_scale(mean))
