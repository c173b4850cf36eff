"""The optical BLF-SSH polaron at t = 1, omega = 3, whose band minimum leaves p = 0 as
lambda = g² / (2 t omega) grows. Beyond lambda = 1 it is followed near that minimum."""

import argparse
import math
from typing import Any

import numpy as np

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from experiments.support.signs import add_both, plot_signs
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.cli.report import Summary
from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import BLUE, GREEN, RED, new_figure

OMEGA = 3.0
LAMBDAS = (0.3, 0.5, 0.6, 0.7, 0.8, 1.0)
BANDS = {0.5: BLUE, 0.7: GREEN, 1.0: RED}
MOMENTA = (0.2, 0.4, 0.6, 0.8, 1.0)
POINTS = [(strength, 0.0) for strength in LAMBDAS] + [(s, p) for s in BANDS for p in MOMENTA]
STRONG = {1.0: 0.8, 2.0: 1.2, 3.0: 1.3, 25 / 6: 1.4}  # lambda, and p
EXACT = {2.0: -4.607778, 25 / 6: -8.365484}  # by diagonalisation


def model_at(strength: float) -> pj.BLFSSH:
    return pj.BLFSSH(1, OMEGA, math.sqrt(2 * OMEGA * strength), phonons="optical")


def curvatures(record: Any) -> tuple[np.ndarray, np.ndarray]:
    """m/m* at p = 0, and its error; NaN where the series has not converged."""
    poles = record.results[: len(LAMBDAS)]
    mass = np.array([pole.mass.mean if pole.converged else np.nan for pole in poles])
    return 1 / mass, np.array([pole.mass.error + pole.mass.truncation for pole in poles]) / mass**2


def transition(record: pj.Record) -> Summary:
    curvature, _ = curvatures(record)
    for i in np.flatnonzero((curvature[:-1] > 0) & (curvature[1:] <= 0)):
        at = np.interp(0, -curvature[i : i + 2], LAMBDAS[i : i + 2])
        return Summary(f"The minimum leaves p = 0 at lambda = {at:.2f}.", {"transition": at})
    return Summary("No converged change of sign of the curvature was seen.", {"transition": None})


def figure(record: Any) -> Any:
    drawing = new_figure(9, 7.2)
    (left, right), below = drawing.subplots(2, 2)
    adiabatic = [pj.adiabatic(model_at(strength)).energy for strength in STRONG]
    plot_signs(below, list(STRONG), record.results[len(POINTS) :], r"$\lambda$", adiabatic, EXACT)
    for strength, colour in BANDS.items():
        band = [r for r, (s, _) in zip(record.results, POINTS, strict=False) if s == strength]
        plot_poles(left, (0, *MOMENTA), band, "energy", colour, rf"$\lambda = {strength:g}$")
        left.plot((0, *MOMENTA), [pole.energy.mean for pole in band], color=colour, lw=0.7)
    left.set_xlabel("$p$")
    left.legend(frameon=False)
    right.errorbar(LAMBDAS, *curvatures(record), fmt="o-", ms=4, lw=0.7, color=BLUE)
    right.axhline(0, color="0.6", lw=0.8)
    right.set(xlabel=r"$\lambda$", ylabel="$m/m^*$ at $p = 0$")
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), transition, figure):
        for strength, p in POINTS:
            job.add(pj.quasiparticle, model_at(strength), p, args.order)
        for strength, p in STRONG.items():
            add_both(job, model_at(strength), p)


if __name__ == "__main__":
    parser = experiment_parser("optical_ssh", __doc__)
    parser.add_argument("--order", type=int, default=10, help="highest order (default 10)")
    run_command(main, parser.parse_args())
