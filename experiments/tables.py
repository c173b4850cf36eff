"""The paper's two tables: the diagrams of the lowest orders, and how many each order has."""

import argparse
import math

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import PlainOutput
from polaron_jax.checks import check_order
from polaron_jax.cli.columns import columns
from polaron_jax.cli.frame import run_command
from polaron_jax.diagrams.layout import path_picture
from polaron_jax.plots.sheets import table_of_pictures

KINDS = {
    "scba": "SCBA",
    "self-energy": "self-energy",
    "vertex": "vertex",
    "green": "Green function",
}


def main(args: argparse.Namespace) -> None:
    orders = range(2, check_order(args.order, 14) + 1, 2)
    output = PlainOutput(args)
    formula = {kind: [pj.count_diagrams(n, kind) for n in orders] for kind in KINDS}
    generated = {
        kind: [sum(1 for _ in pj.iter_diagrams(n, kind)) for n in orders] for kind in KINDS
    }
    # The highest Dyck path carries (n/2)! diagrams.
    formula["highest path"] = [math.factorial(n // 2) for n in orders]
    highest = ((1,) * (n // 2) + (-1,) * (n // 2) for n in orders)
    generated["highest path"] = [len(pj.diagrams_of_path(path)) for path in highest]
    rows = [["order", "", *orders]]
    for kind in formula:
        rows += [
            [KINDS.get(kind, kind), "formula", *formula[kind]],
            ["", "generated", *generated[kind]],
        ]

    pictures = {
        f"$n = {n}$": [
            [path_picture(path) for path in pj.dyck_paths(n)],
            *([d._picture() for d in pj.iter_diagrams(n, kind)] for kind in list(KINDS)[:3]),
        ]
        for n in (2, 4, 6)
    }
    headings = {"Dyck paths": 1, "SCBA": 1, r"self-energy $\Sigma$": 1, r"vertex $\Gamma$": 5}
    data = {"orders": list(orders), "formula": formula, "generated": generated}
    output.finish(columns(rows), data, table_of_pictures(headings, pictures))


if __name__ == "__main__":
    parser = experiment_parser("tables", __doc__, samples=False)
    parser.add_argument("--order", type=int, default=12, help="highest order counted (default 12)")
    run_command(main, parser.parse_args())
