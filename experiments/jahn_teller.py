"""The E x e Jahn-Teller polaron of a chain at t = omega = 1, whose diagrams cancel as g grows."""

import argparse
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from experiments.support.signs import add_both, plot_signs
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.plots.style import new_figure

COUPLINGS = (0.5, 1.0, 1.5, 2.0, 2.5)
EXACT = {1.0: -2.791496, 2.0: -4.958529}  # by diagonalisation
PAULI = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])


def electron(k: Array) -> Array:
    return -2 * jnp.cos(k[0]) * np.eye(2)


def phonon(q: Array) -> Array:
    return jnp.ones(2)


def vertex(g: Array, k: Array, q: Array) -> Array:
    return g * PAULI


def jahn_teller(g: float, sites: int | None = None) -> pj.LatticeModel:
    return pj.LatticeModel(
        electron, phonon, Partial(vertex, 1.0 * g), 1, sites, branches=2, orbitals=2
    )


def figure(record: Any) -> Any:
    drawing, adiabatic = (
        new_figure(9, 3.8),
        [pj.adiabatic(jahn_teller(g)).energy for g in COUPLINGS],
    )
    plot_signs(drawing.subplots(1, 2), COUPLINGS, record.results, "$g$", adiabatic, EXACT)
    return drawing


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(experiment_output(args), plot=figure):
        for g in COUPLINGS:
            add_both(job, jahn_teller(g), 0)


if __name__ == "__main__":
    run_command(main, experiment_parser("jahn_teller", __doc__).parse_args())
