"""Flags that several commands share, and numbers as physicists type them."""

import argparse
import dataclasses
import math
import re
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.models.base import Model
from polaron_jax.models.frohlich import Frohlich
from polaron_jax.models.lattice import BLFSSH, Holstein

_MODELS: dict[str, Any] = {"holstein": Holstein, "blfssh": BLFSSH, "frohlich": Frohlich}
_MODEL_FLAGS = ("t", "omega", "g", "e0", "alpha", "dim", "sites", "phonons")
_EXPRESSION = re.compile(r"([+-]?)([\d.]+(?:e[+-]?\d+)?)?\*?(pi|π|sqrt\(([\d.]+)\))?(?:/([\d.]+))?")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        # Left alone, argparse takes -pi/2 and -8e-1 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi|π|sqrt|inf|nan)", re.IGNORECASE)


def real(text: str) -> float:
    """A finite number, which may be written as in -8e-1, 2pi/3, 1/3 or sqrt(2)."""
    match = _EXPRESSION.fullmatch(text.strip().lower().replace("−", "-"))
    try:
        if not match or not (match[2] or match[3]):
            raise ValueError
        sign, factor, constant, square, divisor = match.groups()
        value = float(sign + (factor or "1")) / float(divisor or 1)
        value *= math.sqrt(float(square)) if square else math.pi if constant else 1
        if not math.isfinite(value):
            raise ValueError
    except (ValueError, ZeroDivisionError):
        message = f"{text!r} is not a finite number, such as 0.5, -8e-1, -pi/2 or sqrt(2)"
        raise argparse.ArgumentTypeError(message) from None
    return value


def frequency(text: str) -> complex | float:
    try:
        if text.rstrip(")").endswith(("j", "i")) and not text.endswith("pi"):
            return complex(text.replace("i", "j"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as -2.5+0.1j") from None
    return real(text)


def whole(text: str) -> int:
    """An integer, which may be written as in 8.6e10."""
    try:
        value = Decimal(text)
        if value.is_finite() and abs(value) < 10**30 and value == int(value):
            return int(value)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 4096 or 1e8")


def add_model_flags(parser: Parser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument("--model", required=True, choices=_MODELS)
    group.add_argument("--t", type=real, help="hopping")
    group.add_argument("--omega", type=real, help="phonon energy")
    group.add_argument("--g", type=real, help="coupling")
    group.add_argument("--e0", type=real, help="centre of the band (default 0)")
    group.add_argument("--dim", type=int, help="holstein: 1 (default), 2 or 3")
    group.add_argument(
        "--sites", type=int, help="per axis of a periodic lattice (default infinite)"
    )
    group.add_argument(
        "--phonons", choices=("acoustic", "optical"), help="blfssh (default acoustic)"
    )
    group.add_argument("--alpha", type=real, help="frohlich: coupling")
    group.add_argument("--p", type=real, nargs="+", help="components of the momentum (default 0)")


def model_from(args: argparse.Namespace) -> Model:
    fields = dataclasses.fields(_MODELS[args.model])
    given = {name: value for name in _MODEL_FLAGS if (value := getattr(args, name)) is not None}
    for name in given.keys() - {field.name for field in fields}:
        if name != "dim" or given.pop(name) != _MODELS[args.model].dim:
            raise InputError(f"--{name} does not apply to --model {args.model}")
    missing = [f.name for f in fields if f.default is dataclasses.MISSING and f.name not in given]
    if missing:
        raise InputError(f"--model {args.model} needs --{', --'.join(missing)}")
    return _MODELS[args.model](**given)


def momentum_from(flag: str, components: list[float] | None, model: Model) -> np.ndarray:
    if components is None or components == [0]:
        return np.zeros(model.dim)
    if len(components) != model.dim:
        raise InputError(
            f"{flag} is one momentum, with {model.dim} component(s) in this model, "
            f"not {len(components)}"
        )
    return np.array(components)


def add_method_flags(parser: Parser) -> None:
    parser.add_argument(
        "--method",
        choices=("series", "population"),
        help="resummed orders, or all orders at once (default: whichever works)",
    )
    parser.add_argument("--order", type=int, help="use the series, up to this order (default 12)")


def add_output_flags(parser: Parser, out: str = "a netCDF4 file, or a .csv table") -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    group.add_argument("--out", type=Path, action="append", default=[], metavar="PATH", help=out)
    group.add_argument("--overwrite", action="store_true", help="replace files that exist")
    return group


def add_plot_flag(group: Any) -> None:
    group.add_argument("--plot", type=Path, metavar="FILE", help="a figure: .png, .svg or .pdf")


def add_sampling_flags(parser: Parser) -> None:
    budget = parser.add_argument_group("budget for each result").add_mutually_exclusive_group()
    budget.add_argument("--seconds", type=real, metavar="S", help="of sampling")
    budget.add_argument("--samples", type=whole, metavar="N", help="updates or points, in all")
    budget.add_argument("--rel-error", type=real, metavar="R", help="relative error to reach")
    run = parser.add_argument_group("run")
    run.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto")
    run.add_argument("--require-device", action="store_true", help="fail rather than use the CPU")
    run.add_argument("--precision", type=int, choices=(32, 64), default=32)
    run.add_argument("--seed", type=whole, default=0, metavar="N")
    run.add_argument(
        "--chains", type=whole, metavar="N", help="or points per round; a power of two"
    )
    run.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save to it, and resume from it"
    )
    run.add_argument(
        "--checkpoint-seconds",
        type=real,
        default=5.0,
        metavar="S",
        help="between saves (default 5)",
    )
    hosts = parser.add_argument_group("several processes (Slurm and Open MPI need no flags)")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="of process 0")
    hosts.add_argument("--processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I")
