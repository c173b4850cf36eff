"""The Fröhlich polaron's mobility against temperature, and its conductivity against coupling."""

import argparse
import itertools
from typing import Any

import numpy as np

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.plots.mobility import plot_conductivity, plot_scan
from polaron_jax.plots.style import BLUE, GREEN, PURPLE, RED, new_figure

TEMPERATURES = (0.25, 0.5, 1.0, 2.0, 4.0)
# Mishchenko, Pollet, Prokof'ev, Kumar, Maslov and Nagaosa, Phys. Rev. Lett. 123, 076601 (2019).
PUBLISHED = {2.5: (1.36, 0.39, 0.314), 6.0: (0.18, 0.052, 0.026)}
COUPLINGS, COLD = (0.5, 1.5, 2.5, 6.0), 0.25
POINTS = list(
    dict.fromkeys([*itertools.product(PUBLISHED, TEMPERATURES), *((a, COLD) for a in COUPLINGS)])
)


def figure(record: Any) -> Any:
    drawing, found = new_figure(10, 4.2), dict(zip(POINTS, record.results, strict=True))
    left, right = drawing.subplots(1, 2)
    for (alpha, values), colour, shift in zip(
        PUBLISHED.items(), (BLUE, RED), (0.96, 1.04), strict=True
    ):
        results = [found[alpha, t] for t in TEMPERATURES]
        plot_scan(left, results, colour, rf"$\alpha$ = {alpha:g}", shift)
        left.plot(shift * np.array(TEMPERATURES[: len(values)]), values, "x", color=colour)
    left.plot([], [], "kx", label="Mishchenko et al.")
    for alpha, colour in zip(COUPLINGS, (GREEN, PURPLE, BLUE, RED), strict=True):
        plot_conductivity(right, found[alpha, COLD], colour, rf"$\alpha$ = {alpha:g}")
    right.set(title=f"$T$ = {COLD}", ylim=(1e-3, 30))
    for axes in (left, right):
        axes.legend(frameon=False, fontsize=8)
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for alpha, temperature in POINTS:
            job.add(pj.mobility, pj.Frohlich(alpha), temperature, 15 * np.linspace(0, 1, 301) ** 2)


if __name__ == "__main__":
    run_command(main, experiment_parser("mobility", __doc__).parse_args())
