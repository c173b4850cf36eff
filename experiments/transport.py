"""Holstein's chain at a temperature: its mobility between two limits, and its spectrum."""

import argparse
import itertools
from typing import Any

import numpy as np

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.plots.mobility import plot_scan
from polaron_jax.plots.spectra import plot_map
from polaron_jax.plots.style import BLUE, GREEN, RED, new_figure

COUPLINGS, TEMPERATURES = (0.5, 1.0, 2**0.5), (1.0, 2.0, 4.0)
MAP_TEMPERATURES, FREQUENCY = (0.4, 1.0), np.linspace(-5, 5, 161)
DAMPING = 0.05  # undamped modes give a chain's current a tail that never ends


def hopping_limit(g: float, temperature: np.ndarray) -> np.ndarray:
    """Marcus's rate for t = ω = 1, with the quantum variance of the two sites' levels."""
    variance = 2 * g**2 / np.tanh(0.5 / temperature)
    return np.sqrt(2 * np.pi / variance) * np.exp(-2 * g**4 / variance) / temperature


def figure(record: Any) -> Any:
    drawing, found = new_figure(15, 4.2), iter(record.results)
    left, *maps = drawing.subplots(1, 3)
    for g, colour in zip(COUPLINGS, (GREEN, BLUE, RED), strict=True):
        pairs = [(next(found), next(found)) for _ in TEMPERATURES]
        plot_scan(left, [exact for exact, _ in pairs], colour, f"$g$ = {g:.3g}")
        left.plot(TEMPERATURES, [weak.mean for _, weak in pairs], "--", lw=1, color=colour)
        left.plot(TEMPERATURES, hopping_limit(g, np.array(TEMPERATURES)), ":", color=colour)
    left.plot([], "k--", [], "k:", lw=1)
    for line, name in zip(left.lines[-2:], ("Boltzmann", "hopping"), strict=True):
        line.set_label(name)
    left.legend(frameon=False, fontsize=8)
    spectra = list(found)
    for axes, temperature in zip(maps, MAP_TEMPERATURES, strict=True):
        plot_map(axes, [a for a in spectra if a.temperature == temperature])
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for g, temperature in itertools.product(COUPLINGS, TEMPERATURES):
            job.add(pj.mobility, pj.Holstein(1, 1, g), temperature, eta=DAMPING)
            job.add(pj.mobility, pj.Holstein(1, 1, g), temperature, method="boltzmann")
        for temperature, p in itertools.product(
            MAP_TEMPERATURES, np.linspace(0, np.pi, args.points)
        ):
            job.add(
                pj.spectrum, pj.Holstein(1, 1, 1), p, FREQUENCY, eta=0.15, temperature=temperature
            )


if __name__ == "__main__":
    parser = experiment_parser("transport", __doc__)
    parser.add_argument("--points", type=int, default=13, help="momenta in a map (default 13)")
    run_command(main, parser.parse_args())
