"""Figures of mobilities and conductivities."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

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
from polaron_jax.results.shared import as_direction
from polaron_jax.results.tensors import Tensor
from polaron_jax.results.types import Mobility

_COLOURS = BLUE, RED, GREEN, PURPLE, "C1", "C5", "C9", "C7"
_MOST_CURVES = 6  # of a panel that has one for each result


def plot_mobilities(results: Sequence[Mobility]) -> Figure:
    """Each panel that the results have something for."""
    densities = {x.impurities for x in results if x.impurities is not None}
    is_scan = len({x.temperature for x in results}) > 1 or len(densities) < 2 <= len(results)
    some = results[:: math.ceil(len(results) / _MOST_CURVES)]
    panels = [
        (_against_temperature, results if is_scan else []),
        (_against_density, [x for x in results if len(densities) > 1 and x.impurities is not None]),
        (_conductivity, [x for x in results if len(results) == 1 and x.conductivity is not None]),
        (_against_angle, [x for x in some if np.shape(x.tensor) == (2, 2) and np.isfinite(x.mean)]),
        (_rates, [x for x in some if x.rates is not None]),
    ]
    panels = [(draw, own) for draw, own in panels if own]
    figure = new_figure(5.5 * len(panels), 4.2)
    for place, (draw, own) in enumerate(panels, 1):
        projection = "polar" if draw is _against_angle else None
        draw(figure.add_subplot(1, len(panels), place, projection=projection), own)
    return figure


def _curves(
    axes: Axes, results: Sequence[Mobility], condition: Callable[[Mobility], str]
) -> Iterator[tuple[list[Mobility], str, str]]:
    """Those of one condition and kind, with a colour and a label. A shared kind is the title."""
    is_shared = len(set(map(_name, results))) == 1 and all(map(condition, results))
    axes.set_title(_name(results[0]) * is_shared, size="medium")
    labels = [_joined(condition(x), _name(x) * (not is_shared)) for x in results]
    for label, colour in zip(dict.fromkeys(labels), itertools.cycle(_COLOURS)):
        yield [x for x, own in zip(results, labels, strict=True) if own == label], colour, label


def _against_temperature(axes: Axes, results: Sequence[Mobility]) -> None:
    for curve in _curves(axes, results, _density):
        plot_scan(axes, *curve)
    axes.legend(frameon=False)


def _against_density(axes: Axes, results: Sequence[Mobility]) -> None:
    rising = sorted(results, key=lambda x: x.impurities)
    for own, colour, name in _curves(axes, rising, temperature_label):
        _points(axes, np.array([x.impurities for x in own]), own, colour, name)
    if all(x.impurities for x in results):
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=min(x.impurities for x in results if x.impurities))
    axes.set_xlabel("ionised impurities (1/cm³)")
    axes.legend(frameon=False)


def _conductivity(axes: Axes, results: Sequence[Mobility]) -> None:
    (x,) = results
    plot_conductivity(axes, x, BLUE, _joined(temperature_label(x), _name(x)))
    axes.legend(frameon=False)


def _against_angle(axes: Axes, results: Sequence[Mobility]) -> None:
    """A layer's mobility along each direction, in a band of two errors and the truncation."""
    angles = np.linspace(0, 2 * np.pi, 361)
    for x in results:
        mean, error, rest = Tensor.of(vars(x)).along(np.c_[np.cos(angles), np.sin(angles)])
        is_doubted = x.tensor_converged is False
        label = _joined(temperature_label(x), _density(x), "not converged" * is_doubted)
        (line,) = axes.plot(angles, mean, "--" if is_doubted else "-", lw=1.2, label=label)
        ends = np.maximum(mean - 2 * error - rest, 0), mean + 2 * error + rest
        axes.fill_between(angles, *ends, color=line.get_color(), alpha=0.25, lw=0)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.set_xlabel(rf"$\mu${_unit(results[0])}, against the angle from x")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1.05))


def _rates(axes: Axes, results: Sequence[Mobility]) -> None:
    for x in results:
        label = _joined(temperature_label(x), _density(x))
        known = np.isfinite(x.rates)
        error = None if x.rates_error is None else x.rates_error[known]
        axes.errorbar(x.energies[known], x.rates[known], error, fmt="o-", ms=3, lw=1, label=label)
    unit = energy_unit(results[0])
    axes.set(xlabel=f"energy above the edge{unit}", ylabel=rf"$\hbar/\tau${unit}")
    if any(x.impurities for x in results):  # whose rate rises steeply towards the edge
        axes.set_yscale("log")
    axes.legend(frameon=False)


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _density(result: Mobility) -> str:
    return "" if result.impurities is None else f"{result.impurities:.3g} /cm³"


def _name(result: Mobility) -> str:
    along = f"along {as_direction(result.direction)}" if np.size(result.direction) > 1 else ""
    eta = rf"$\eta$ = {result.eta:g}" + " meV" * has_units(result) if result.eta else ""
    return _joined(result.approximation or "all orders", along, eta)


def _scale(values: np.ndarray) -> str:
    return "log" if np.any(np.isfinite(values) & (values > 0)) else "linear"


def _unit(result: Mobility) -> str:
    typeset = {"cm2/Vs": "cm²/Vs", "e / (m omega)": r"$e/m\omega$", "e a^2 / hbar": r"$ea^2/\hbar$"}
    return f" ({typeset[mobility_unit(result)]})"


def _points(
    axes: Axes, x: np.ndarray, results: Sequence[Mobility], colour: str, label: str
) -> None:
    """Bars reach from `low` to `high`, and open symbols have not converged."""
    names = "mean", "low", "high", "converged"
    mean, low, high, good = (np.array([getattr(r, name) for r in results]) for name in names)
    at_top: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": colour}
    if (is_endless := np.isinf(mean)).any():
        axes.plot(x[is_endless], np.ones(is_endless.sum()), "^", label="infinite", **at_top)
    mean = np.where(is_endless, np.nan, mean)
    style = "o-" if results[0].approximation else "o"  # exact points have Boltzmann's line
    axes.errorbar(
        x, mean, [mean - low, high - mean], fmt=style, ms=4, lw=1, color=colour, label=label
    )
    axes.plot(x[~good], mean[~good], "o", ms=4, mfc="white", color=colour, zorder=3)
    axes.set(ylabel=rf"$\mu${_unit(results[0])}", yscale=_scale(mean))


def plot_scan(
    axes: Axes, results: Sequence[Mobility], colour: str, label: str, shift: float = 1
) -> None:
    """The symbols' temperatures are multiplied by `shift`, to part the bars of two scans."""
    results = sorted(results, key=lambda result: result.temperature)
    true, name = shown_temperatures(results)
    _points(axes, shift * true, results, colour, label)
    boltzmann = np.array([x.boltzmann for x in results])
    if np.isfinite(boltzmann).any() and not results[0].approximation:
        is_named = "Boltzmann" in axes.get_legend_handles_labels()[1]
        axes.plot(true, boltzmann, "--", lw=1, color=colour, label="" if is_named else "Boltzmann")
    axes.set(xlabel=name, xscale="log")
    marked = true[:: 1 + len(true) // 9]  # a scan seldom spans the decades that a log axis labels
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
