"""The hole of LiF from first principles: each theory's energy against the lattice's size."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import experiment_output
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job
from polaron_jax.plots.results import plot_poles
from polaron_jax.plots.style import BLUE, GREEN, PURPLE, RED, new_figure

SIZES = (3, 4, 6, None)
ADIABATIC_SIZES = (8, 12, 16)
PUBLISHED = {  # meV, for the infinite crystal
    "Sio et al. (2019), adiabatic": (-1980,),
    "Luo, Park and Bernardi (2025)": (-2100, -2240),
    "Mahajan et al.": (-2140,),
}


def figure(folder: Path, record: Any) -> Any:
    drawing, poles = new_figure(6.5, 4.6), record.results
    axes, x = drawing.subplots(), [1 / size if size else 0 for size in SIZES]
    classical = {
        1 / size: pj.adiabatic(pj.read_epw(folder, hole=True, sites=size)).energy
        for size in ADIABATIC_SIZES
    }
    classical.update(zip(x, (pole.adiabatic for pole in poles), strict=True))
    axes.plot(
        x, [pole.second_order for pole in poles], "s:", ms=4, color=GREEN, label="second order"
    )
    axes.plot(*np.array(sorted(classical.items())).T, ".-", lw=1, color=BLUE, label="adiabatic")
    axes.plot(x, [pole.bound for pole in poles], "_", ms=12, color="0.3", label="variational bound")
    plot_poles(axes, x, poles, "energy", PURPLE, "all orders")
    for (source, energies), marker in zip(PUBLISHED.items(), "+x*", strict=True):
        axes.plot([0] * len(energies), energies, marker, color=RED, label=source)
    axes.set(xlabel="$1/L$", ylabel="energy from the band edge (meV)")
    axes.legend(frameon=False, fontsize=8)
    return drawing


def main(args: argparse.Namespace) -> None:
    folder = args.epw
    crystals = [pj.read_epw(folder, hole=True, sites=size) for size in SIZES]
    args.epw = crystals[0].source["crystal"]  # what a checkpoint belongs to
    job = Job(args)
    with job.running(experiment_output(args), plot=partial(figure, folder)):
        for crystal in crystals:
            job.add(pj.quasiparticle, crystal, crystal.edge)


if __name__ == "__main__":
    parser = experiment_parser("lif", __doc__)
    example = Path(__file__).parent.parent / "examples" / "lif-hole"
    parser.add_argument(
        "--epw",
        type=Path,
        default=example if example.exists() else "examples/lif-hole",
        metavar="FOLDER",
        help="default examples/lif-hole",
    )
    run_command(main, parser.parse_args())
