"""Figures of spectral functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from polaron_jax.plots.style import (
    RED,
    energy_unit,
    new_figure,
    shown_temperatures,
    temperature_label,
)
from polaron_jax.results.rows import has_units
from polaron_jax.results.types import Spectrum


def plot_spectra(spectra: Sequence[Spectrum]) -> Figure:
    """A map for each temperature of a path. Otherwise curves, and for a scan the line against T."""
    temperatures = dict.fromkeys(a.temperature for a in spectra)
    groups, first = [[a for a in spectra if a.temperature == t] for t in temperatures], spectra[0]
    is_path = all(len({tuple(a.p) for a in group}) == len(group) > 1 for group in groups)
    if (
        is_path
        and np.size(first.mean) > 1
        and all(np.array_equal(a.frequency, first.frequency) for a in spectra)
    ):
        figure = new_figure(6.5 * len(groups), 4.2)
        for axes, group in zip(
            figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True
        ):
            plot_map(axes, group)
        return figure
    is_scan = len(groups) == len(spectra) > 1
    figure = new_figure(6.5 + 4.5 * is_scan, 4.2)
    axes, *beside = figure.subplots(1, 1 + is_scan, squeeze=False)[0]
    for a in spectra:
        momentum = ", ".join(f"{component:.3g}" for component in a.p)
        plot_curve(axes, a, rf"$p$ = {momentum}, $\eta$ = {a.eta:g}, {temperature_label(a)}")
    axes.set_ylim(0, axes.get_ylim()[1] * (1 + 0.08 * min(len(spectra), 4)))  # room for the legend
    axes.legend(frameon=False)
    axes.set_title(first.approximation)
    if is_scan:
        x, name = shown_temperatures(spectra)
        beside[0].plot(
            x, [a.peak - a.bare_energies[0] for a in spectra], "o-", label="the line's shift"
        )
        beside[0].plot(x, [a.width for a in spectra], "s-", label="its width")
        beside[0].set(xlabel=name, ylabel=f"energy{energy_unit(first)}")
        beside[0].legend(frameon=False)
    return figure


def _labels(spectrum: Spectrum) -> tuple[str, str, str]:
    """Of the frequency and of A, and the unit of a momentum."""
    if has_units(spectrum):
        return r"$\omega$ (meV)", r"$A(p, \omega)$ (1/meV)", " (1/Å)"
    return r"$\omega$", r"$A(p, \omega)$", ""


def plot_curve(axes: Axes, spectrum: Spectrum, label: str, colour: Any = None) -> None:
    """The band adds the statistical and the truncation error."""
    rising = np.argsort(np.ravel(spectrum.frequency))
    parts = spectrum.frequency, spectrum.mean, spectrum.error + spectrum.truncation
    x, mean, spread = (np.ravel(values)[rising] for values in parts)
    style = ("-" if spectrum.converged else "--") + "o" * (len(x) < 20)
    label += "" if spectrum.converged else " (not converged)"
    (line,) = axes.plot(x, mean, style, lw=1.1, ms=3, label=label, color=colour)
    axes.fill_between(
        x, np.maximum(mean - spread, 0), mean + spread, color=line.get_color(), alpha=0.3, lw=0
    )
    axes.set(xlabel=_labels(spectrum)[0], ylabel=_labels(spectrum)[1])


def plot_map(axes: Axes, spectra: Sequence[Spectrum]) -> None:
    momenta, frequency = np.array([a.p for a in spectra]), np.ravel(spectra[0].frequency)
    x, (energy, height, inverse_length) = momenta[:, 0], _labels(spectra[0])
    if momenta.shape[1] > 1:
        x = np.r_[0, np.cumsum(np.linalg.norm(np.diff(momenta, axis=0), axis=1))]
    rising = np.argsort(frequency)
    values = np.array([np.ravel(a.mean)[rising] for a in spectra]).T
    # The root shows the satellites beside the main peak.
    mesh = axes.pcolormesh(
        x, frequency[rising], values, cmap="magma", norm=PowerNorm(0.5, 0), rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label=height)
    shown = axes.get_ylim()
    bare = axes.plot(x, [a.bare_energies for a in spectra], "--", color="white", lw=1)
    bare[0].set_label("bare band")
    axes.plot(x, [a.peak for a in spectra], color="cyan", lw=1, label="polaron")
    if doubtful := [at for at, a in zip(x, spectra, strict=True) if not a.converged]:
        axes.plot(
            doubtful,
            [shown[0]] * len(doubtful),
            "^",
            color=RED,
            clip_on=False,
            label="not converged",
        )
    axes.set(
        xlabel=("$p$" if momenta.shape[1] == 1 else "$p$ along the path") + inverse_length,
        ylabel=energy,
        title="; ".join(filter(None, [temperature_label(spectra[0]), spectra[0].approximation])),
        ylim=shown,
    )
    axes.legend(loc="upper left", facecolor="black", labelcolor="white", framealpha=0.5)
