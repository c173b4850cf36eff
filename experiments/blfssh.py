"""The paper's comparison on the acoustic BLF-SSH polaron, with its band t0 (1 - cos k) + mu:
diagrams sampled one at a time (S, separate) against all of an order together (T, grouped)."""

# What needs JAX or matplotlib is imported where it is used, so that --help answers at once.
from __future__ import annotations

import argparse
import math
from typing import Any

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.numbers import real

METHODS = ("separate", "grouped", "integrated")
PHYSICS = {
    "p": (math.pi, "momentum"),
    "t0": (0.5, "half the band's width"),
    "mu": (-0.8, "bottom of the band"),
    "omega0": (0.8, "the phonon energy is omega0 |sin(q/2)|"),
    "g": (1.0, "the vertex is g (sin(k + q) - sin k)"),
}


def savings(record: pj.Record) -> Any:
    """How many times fewer updates and seconds than S each method needs for the same error."""
    from polaron_jax.cli.columns import columns
    from polaron_jax.cli.report import Summary
    from polaron_jax.results.rows import rows_of

    rows = [row for row in rows_of(record.results) if row["error"] > 0]
    plain = {row["tau"]: row for row in rows if row["method"] == "separate"}
    saved, lines = [], [["tau", "method", "updates", "seconds"]]
    for row in sorted(rows, key=lambda row: row["tau"]):
        if row["method"] != "separate" and (base := plain.get(row["tau"])):
            gain = (base["error"] / row["error"]) ** 2
            updates, seconds = (gain * base[n] / row[n] for n in ("samples", "sampling_seconds"))
            entry = {"tau": row["tau"], "method": row["method"]}
            saved.append({**entry, "per_update": updates, "per_second": seconds})
            name = "T (grouped)" if row["method"] == "grouped" else row["method"]
            lines.append([f"{row['tau']:g}", name, f"{updates:,.1f}x", f"{seconds:,.1f}x"])
    heading = "Saved over S (separate), for the same error:\n"
    return Summary(heading + columns(lines) if saved else "", {"savings": saved})


def figure(record: pj.Record) -> Any:
    from experiments.support.comparison import plot_comparison

    return plot_comparison([r for r in record.results if isinstance(r, pj.SelfEnergy)])


def main(args: argparse.Namespace) -> None:
    from experiments.support.output import experiment_output
    from polaron_jax.checks import check_positive
    from polaron_jax.cli.job import Job

    check_positive("--omega0", args.omega0, or_zero=True)
    model = pj.BLFSSH(t=args.t0 / 2, omega=args.omega0, g=args.g, e0=args.t0 + args.mu)
    job = Job(args)
    with job.running(experiment_output(args), savings, figure):
        job.add_methods(model, args.p, args.method)


if __name__ == "__main__":
    parser = experiment_parser("blfssh", __doc__)
    parser.add_argument("--order", type=int, default=6, help="power of the coupling (default 6)")
    parser.add_argument(
        "--tau",
        type=real,
        nargs="+",
        default=[5.0, 10.0, 15.0, 25.0],
        help="imaginary times (default 5 10 15 25)",
    )
    parser.add_argument(
        "--method", choices=METHODS, nargs="+", default=METHODS, help="default: all"
    )
    for flag, (default, meaning) in PHYSICS.items():
        parser.add_argument(
            f"--{flag}", type=real, default=default, help=f"{meaning} (default {default:g})"
        )
    run_command(main, parser.parse_args())
