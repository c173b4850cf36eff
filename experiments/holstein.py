"""The Holstein polaron at t = 1, from weak coupling to strong: the smooth crossover of a chain,
the abrupt self-trapping of slow phonons in 3D, and the chain's band at g = 1."""

import argparse
import math
from typing import Any

import numpy as np

import polaron_jax as pj
from experiments.support.crossover import Curves, plot_crossover
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from polaron_jax.cli.arguments import add_method_flags
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import GREEN, new_figure
from polaron_jax.results.types import PARTS

COUPLINGS = (0.25, 0.5, 0.75, 1.0, 1.2, math.sqrt(2), 1.7)
MOMENTA = math.pi * np.array([0.1, 0.2, 0.3, 0.45, 0.7, 1])
STRONG = (2.0, 2.3, 2.6, 3.0)
SLOW_PHONON, CUBIC = 0.2, (0.3, 0.6, 0.8, 0.95, 1.1, 1.2, 1.3, 1.4)
# From tests/data/polarons.json: g, E, Z, m*/m and the phonon number.
DIAGONALISED = np.array(
    [
        [1, -2.469685, 0.738435, 1.350494, 0.319412],
        [math.sqrt(2), -2.998828, 0.489287, 2.020707, 0.808934],
        [2, -4.379726, 0.095613, 10.02976, 3.002859],
        [3, -9.118785, 0.000247, 3764.99, 8.857840],
    ]
)


def limits(omega: float, dim: int, highest: float) -> tuple[Curves, Curves]:
    """Second order in g; and an electron on one site, with second order in t for its energy."""
    g = np.linspace(0.01, highest, 200)
    kinetic = sum(np.meshgrid(*[2 - 2 * np.cos(np.linspace(0, np.pi, 81)[1::2])] * dim))
    shift, cloud = (g**2 * np.mean((omega + kinetic) ** -power) for power in (1, 2))
    weak = -2 * dim - shift, 1 / (1 + cloud), 1 + cloud, cloud
    crowd = (g / omega) ** 2
    strong = -omega * crowd - dim / (omega * crowd), np.exp(-crowd), np.exp(crowd), crowd
    below, above = (
        {n: (g, y) for n, y in zip(PARTS, side, strict=True)} for side in (weak, strong)
    )
    return below, {
        name: (x[x > 0.5 * highest], y[x > 0.5 * highest]) for name, (x, y) in above.items()
    }


def figure(record: Any) -> Any:
    poles = iter(record.results)
    weak, band, strong, cubic = (
        [next(poles) for _ in x] for x in (COUPLINGS, MOMENTA, STRONG, CUBIC)
    )
    drawing = new_figure(14, 6)
    grid = drawing.add_gridspec(2, 5)
    top, bottom = ([drawing.add_subplot(grid[row, i]) for i in range(4)] for row in (0, 1))
    exact = {name: (DIAGONALISED[:, 0], DIAGONALISED[:, i + 1]) for i, name in enumerate(PARTS)}
    plot_crossover(top, COUPLINGS + STRONG, weak + strong, "$g$", limits(1, 1, 3), {"exact": exact})
    plot_crossover(bottom, CUBIC, cubic, "$g$", limits(SLOW_PHONON, 3, CUBIC[-1]), {})
    top[0].set_title(r"1D, $\omega = 1$", loc="left")
    bottom[0].set_title(rf"3D, $\omega = {SLOW_PHONON}$", loc="left")

    axes, band = drawing.add_subplot(grid[:, 4]), [weak[COUPLINGS.index(1.0)], *band]
    plot_poles(axes, [pole.p[0] for pole in band], band, "energy", GREEN, "polaron")
    axes.axhline(band[0].energy.mean + 1, ls=":", color="0.4", label="one-phonon continuum")
    axes.set_xlabel("$p$")
    axes.set_title(r"1D, $\omega = g = 1$", loc="left")
    axes.legend(frameon=False, fontsize=8)
    return drawing


def main(args: argparse.Namespace) -> None:
    points = [(pj.Holstein(1, 1, g), [0.0]) for g in COUPLINGS]
    points += [(pj.Holstein(1, 1, 1), [p]) for p in MOMENTA]
    points += [(pj.Holstein(1, 1, g), [0.0]) for g in STRONG]
    points += [(pj.Holstein(1, SLOW_PHONON, g, dim=3), [0.0] * 3) for g in CUBIC]
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for model, p in points:
            job.add(pj.quasiparticle, model, p, args.order, method=args.method)


if __name__ == "__main__":
    parser = experiment_parser("holstein", __doc__)
    add_method_flags(parser)
    run_command(main, parser.parse_args())
