"""A polaron whose diagrams cancel, against its coupling: the energy, and both methods' signs."""

from collections.abc import Mapping, Sequence
from typing import Any

import polaron_jax as pj
from polaron_jax.cli.job import Job
from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import GREEN, PURPLE, RED
from polaron_jax.results.types import Quasiparticle


def add_both(job: Job, model: pj.Model, p: Any) -> None:
    for method in ("field", "population"):
        job.add(pj.quasiparticle, model, p, method=method)


def plot_signs(
    row: Sequence[Any],
    couplings: Sequence[float],
    poles: Sequence[Quasiparticle],
    label: str,
    adiabatic: Sequence[float],
    exact: Mapping[float, float],
) -> None:
    """`poles` hold the field and then the population at each coupling."""
    energy, sign = row
    for method, colour, own in (("field", PURPLE, poles[::2]), ("population", GREEN, poles[1::2])):
        plot_poles(energy, couplings, own, "energy", colour, method)
        sign.plot(couplings, [pole.sign for pole in own], "o-", ms=4, color=colour, label=method)
    energy.plot(couplings, adiabatic, "--", color="0.45", lw=1, label="adiabatic")
    energy.plot(list(exact), list(exact.values()), "+", ms=12, color=RED, label="exact")
    sign.set(ylabel="average sign", ylim=(0, 1.05))
    for axes in row:
        axes.set_xlabel(label)
        axes.legend(frameon=False)
