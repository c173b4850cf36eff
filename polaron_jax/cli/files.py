"""`polaron-jax show` and `polaron-jax merge`."""

import argparse
import sys

import polaron_jax as pj
from polaron_jax.cli import report
from polaron_jax.cli.job import Output


def show(args: argparse.Namespace) -> None:
    _present(pj.load(args.file), args)


def merge(args: argparse.Namespace) -> None:
    _present(pj.merge(*args.files), args)


def _present(record: pj.Record, args: argparse.Namespace) -> None:
    output = Output(args, args.out, args.plot)
    for result in record.results:
        for text in result.warnings:
            print(f"warning: {text}", file=sys.stderr)
    report.show(record, args)
    output.write(record)
