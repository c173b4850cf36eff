"""Figures of spectral functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from polaron_jax.plots.style import RED, new_figure
from polaron_jax.results.types import Spectrum


def plot_spectra(spectra: Sequence[Spectrum]) -> Figure:
    figure = new_figure(6.5, 4.2)
    axes, first = figure.subplots(), spectra[0]
    is_path = len({tuple(a.p) for a in spectra}) == len(spectra) > 1 and np.size(first.mean) > 1
    if is_path and all(np.array_equal(a.frequency, first.frequency) for a in spectra):
        plot_map(axes, spectra)
        return figure
    for a in spectra:
        momentum = ", ".join(f"{component:.3g}" for component in a.p)
        plot_curve(axes, a, rf"$p$ = {momentum}, $\eta$ = {a.eta:g}, $T$ = {a.temperature:.3g}")
    axes.legend(frameon=False)
    return figure


def plot_curve(axes: Any, spectrum: Spectrum, label: str, colour: Any = None) -> None:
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
    axes.set(xlabel=r"$\omega$", ylabel=r"$A(p, \omega)$")


def plot_map(axes: Any, spectra: Sequence[Spectrum]) -> None:
    momenta, frequency = np.array([a.p for a in spectra]), np.ravel(spectra[0].frequency)
    x = momenta[:, 0]
    if momenta.shape[1] > 1:
        x = np.r_[0, np.cumsum(np.linalg.norm(np.diff(momenta, axis=0), axis=1))]
    rising = np.argsort(frequency)
    values = np.array([np.ravel(a.mean)[rising] for a in spectra]).T
    # The root shows the satellites beside the main peak.
    mesh = axes.pcolormesh(
        x, frequency[rising], values, cmap="magma", norm=PowerNorm(0.5, 0), rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label=r"$A(p, \omega)$")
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
        xlabel="$p$" if momenta.shape[1] == 1 else "$p$ along the path",
        ylabel=r"$\omega$",
        ylim=shown,
    )
    axes.legend(loc="upper left", facecolor="black", labelcolor="white", framealpha=0.5)
