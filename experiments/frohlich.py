"""The Fröhlich polaron from weak coupling to strong, with both limits and published energies."""

import argparse
from typing import Any

import numpy as np

import polaron_jax as pj
from experiments.support.crossover import plot_crossover
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from polaron_jax.cli.arguments import add_method_flags
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.plots.style import new_figure

ALPHAS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 9.0, 11.0)
REFERENCES = {
    # Hahn, Klimin, Tempere, Devreese and Franchini (2018), by diagrammatic Monte Carlo.
    "Hahn et al.": {"energy": ([1, 2, 3], [-1.01662, -2.06957, -3.16829])},
    "Feynman's bound": {"energy": ([5, 7, 9, 11], [-5.4401, -8.1127, -11.486, -15.710])},
}


def figure(record: Any) -> Any:
    low, high = np.linspace(0, 7), np.linspace(5, max(ALPHAS))
    weak = {
        "energy": (low, -low - 0.0159196220 * low**2 - 0.000806070048 * low**3),
        "weight": (low, 1 - low / 2),
        "mass": (low, 1 + low / 6 + 0.02362763 * low**2),
        "phonons": (low, low / 2),
    }
    strong = {  # Pekar's polaron
        "energy": (high, -0.108513 * high**2 - 2.836),
        "mass": (high, 0.0227 * high**4),
        "phonons": (high, 2 * 0.108513 * high**2),
    }
    drawing = new_figure(12, 3.2)
    row = drawing.subplots(1, 4)
    plot_crossover(row, ALPHAS, record.results, r"$\alpha$", (weak, strong), REFERENCES)
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for alpha in ALPHAS:
            job.add(
                pj.quasiparticle, pj.Frohlich(alpha), np.zeros(3), args.order, method=args.method
            )


if __name__ == "__main__":
    parser = experiment_parser("frohlich", __doc__)
    add_method_flags(parser)
    run_command(main, parser.parse_args())
