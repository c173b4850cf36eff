"""The Fröhlich polaron's energy and mass, against the standard weak-coupling series."""

import argparse
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

import polaron_jax as pj
from polaron_jax.cli.experiment import experiment_output, experiment_parser
from polaron_jax.cli.job import Job, run_command
from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import RED, new_figure

ALPHAS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
SERIES = {
    "energy": Polynomial([0, -1, -0.0159196220, -0.000806070048]),
    "mass": Polynomial([1, 1 / 6, 0.02362763]),
}


def figure(record: Any) -> Any:
    drawing = new_figure(9, 3.6)
    alpha = np.linspace(0, max(ALPHAS))
    for axes, (name, series) in zip(drawing.subplots(1, 2), SERIES.items(), strict=True):
        axes.plot(
            alpha, series(alpha), color=RED, lw=1, label=rf"series to $\alpha^{series.degree()}$"
        )
        plot_poles(axes, ALPHAS, record.results, name, label="resummed diagrams")
        axes.set_xlabel(r"$\alpha$")
        axes.legend(frameon=False)
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for alpha in ALPHAS:
            job.add(pj.quasiparticle, pj.Frohlich(alpha), np.zeros(3), args.order)


if __name__ == "__main__":
    parser = experiment_parser("frohlich", __doc__)
    parser.add_argument("--order", type=int, default=12, help="highest order (default 12)")
    run_command(main, parser.parse_args())
