"""The 1D Holstein polaron at t = omega = 1: its band at g = 1; energy and mass against g."""

import argparse
import math
from typing import Any

import numpy as np

import polaron_jax as pj
from polaron_jax.cli.experiment import experiment_output, experiment_parser
from polaron_jax.cli.job import Job, run_command
from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import RED, new_figure

# Bonča, Trugman and Batistić, cond-mat/9812252: the ground-state energy at each g.
PUBLISHED = {1.0: -2.469684723933, math.sqrt(2): -2.998828186867}
COUPLINGS = (0.25, 0.5, 0.75, 1.0, 1.2, math.sqrt(2), 1.7)
MOMENTA = math.pi * np.array([0.1, 0.2, 0.3, 0.45, 0.7, 1])


def figure(record: Any) -> Any:
    scan = record.results[: len(COUPLINGS)]
    band = [scan[COUPLINGS.index(1.0)], *record.results[len(COUPLINGS) :]]
    drawing = new_figure(11, 3.5)
    left, middle, right = drawing.subplots(1, 3)
    plot_poles(left, [pole.p[0] for pole in band], band, "energy", label="$g = 1$")
    left.axhline(band[0].energy.mean + 1, ls=":", color="0.4", label="one-phonon continuum")
    plot_poles(middle, COUPLINGS, scan, "energy", label="$p = 0$")
    marks = {"ls": "", "marker": "+", "ms": 13, "color": RED, "label": "Bonča et al."}
    left.plot(0, PUBLISHED[1.0], **marks)
    middle.plot(list(PUBLISHED), list(PUBLISHED.values()), **marks)
    plot_poles(right, COUPLINGS, scan, "mass", label="$p = 0$")
    for axes, label in ((left, "$p$"), (middle, "$g$"), (right, "$g$")):
        axes.set_xlabel(label)
        axes.legend()
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for g, p in [(g, 0.0) for g in COUPLINGS] + [(1.0, p) for p in MOMENTA]:
            job.add(pj.quasiparticle, pj.Holstein(t=1, omega=1, g=g), p, args.order)


if __name__ == "__main__":
    parser = experiment_parser("holstein", __doc__)
    parser.add_argument("--order", type=int, default=12, help="highest order (default 12)")
    run_command(main, parser.parse_args())
