"""What the scripts in `experiments` share."""

import argparse
import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any

from polaron_jax.cli.job import Output
from polaron_jax.results.rows import plain
from polaron_jax.storage import check_writable, replace_atomically


def _folder(args: argparse.Namespace) -> Path:
    if args.out:
        return args.out[0]
    stamp = f"{args.command}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (Path("results", stamp + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def experiment_output(args: argparse.Namespace) -> Output:
    if args.out and args.out[0].suffix.lower() in (".nc", ".nc4", ".h5", ".hdf5", ".csv"):
        return Output(args, args.out, args.out[0].with_suffix(".png"))
    folder = _folder(args)
    return Output(
        args, [folder / "data.nc", folder / "data.csv", *args.out[1:]], folder / "figure.png"
    )


class PlainOutput:
    """For an experiment whose data are not results of the samplers: JSON and a figure."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.json, self.folder = args.json, _folder(args)
        for name in ("data.json", "figure.png"):
            check_writable(self.folder / name, "--out", overwrite=args.overwrite)

    def finish(self, text: str, data: dict[str, Any], figure: Any) -> None:
        from polaron_jax.plots.style import save_figure

        encoded = json.dumps(plain(data), allow_nan=False)
        print(encoded if self.json else text)
        replace_atomically(self.folder / "data.json", lambda file: file.write(encoded.encode()))
        save_figure(figure, self.folder / "figure.png")
        print(f"wrote {self.folder / 'data.json'} and figure.png", file=sys.stderr)
