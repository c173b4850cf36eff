"""`polaron-jax show` and `polaron-jax merge`."""

import argparse
import sys
from pathlib import Path

import polaron_jax as pj
from polaron_jax.cli import arguments, report
from polaron_jax.cli.job import Output


def add_show_flags(parser: arguments.Parser) -> None:
    parser.add_argument("file", type=Path, help="a netCDF4 result")
    arguments.add_plot_flag(arguments.add_output_flags(parser))


def add_merge_flags(parser: arguments.Parser) -> None:
    parser.add_argument("files", type=Path, nargs="+", help="netCDF4 results of different seeds")
    arguments.add_plot_flag(arguments.add_output_flags(parser))


def show(args: argparse.Namespace) -> None:
    _present(pj.load(args.file), args)


def merge(args: argparse.Namespace) -> None:
    _present(pj.merge(*args.files), args)


def _present(record: pj.Record, args: argparse.Namespace) -> None:
    output = Output(args, args.out, args.plot)
    for result in record.results:
        for text in result.warnings:
            print(f"warning: {text}", file=sys.stderr)
    report.show(record, args.json)
    output.write(record)
