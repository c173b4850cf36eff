"""A polaron's four properties against its coupling, between the weak and the strong limit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import BLUE, GREEN, PURPLE, RED
from polaron_jax.results.types import PARTS, Quasiparticle

Curves = Mapping[str, tuple[Any, Any]]  # for some of the parts: couplings, and values


def plot_crossover(
    row: Sequence[Any],
    couplings: Sequence[float],
    poles: Sequence[Quasiparticle],
    label: str,
    limits: tuple[Curves, Curves],
    references: Mapping[str, Curves],
) -> None:
    for axes, name in zip(row, PARTS, strict=True):
        axes.set(xlabel=label, yscale="log" if name == "mass" else "linear")
        for method, colour in (
            ("clouds", "k"),
            ("series", BLUE),
            ("population", GREEN),
            ("field", PURPLE),
        ):
            own = [i for i, pole in enumerate(poles) if pole.method == method]
            if own:
                plot_poles(
                    axes, np.take(couplings, own), [poles[i] for i in own], name, colour, method
                )
        shown = axes.get_ylim()  # the limits leave the frame where they fail
        for curves, style, side in zip(limits, (":", "--"), ("weak", "strong"), strict=True):
            if name in curves:
                axes.plot(*curves[name], style, color="0.45", lw=1, label=f"{side} coupling")
        for (source, curves), marker in zip(references.items(), "+_", strict=False):
            if name in curves:
                axes.plot(*curves[name], marker, ms=12, color=RED, label=source)
        axes.set_ylim(shown)
    row[0].legend(frameon=False, fontsize=8)
