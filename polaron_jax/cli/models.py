"""From a command's flags to its model and its momenta."""

import argparse
import copy
import dataclasses
import sys
from typing import Any

import numpy as np

import polaron_jax as pj
from polaron_jax import constants, limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.models.base import Model

_MODELS: dict[str, Any] = {
    "holstein": pj.Holstein,
    "blfssh": pj.BLFSSH,
    "frohlich": pj.Frohlich,
    "polar": pj.PolarCrystal,
}
_MODEL_FLAGS = ("t", "omega", "g", "e0", "alpha", "dim", "sites", "phonons")
# By `read_epw`.
_AS_NAMED = (
    *("k_grid", "q_grid", "use_ws", "lpolar", "system_2d"),
    *("elements", "asr_typ", "spin", "full_bands"),
)
_EPW_FLAGS = ("hole", "no_recentre", "qe_version", *_AS_NAMED)
_CRYSTAL_FLAGS = ("mass", "luttinger", "eps_inf", "eps_0", "eps_star")


def _refuse_flags(args: argparse.Namespace, names: tuple[str, ...], cause: str) -> None:
    for name in names:
        if name != "sites" and getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} {cause}")


def _crystal_from(args: argparse.Namespace) -> Model:
    flag = "epw" if args.epw else "file"
    crystal: Any
    _refuse_flags(args, _MODEL_FLAGS + _CRYSTAL_FLAGS, f"does not apply to --{flag}")
    if args.epw:
        options: dict[str, Any] = {"hole": bool(args.hole), "recentre": not args.no_recentre}
        options |= {name: getattr(args, name) for name in _AS_NAMED}
        crystal = pj.read_epw(args.epw, sites=args.sites, version=args.qe_version, **options)
    else:
        crystal = pj.read_model(args.file, sites=args.sites)
    print(crystal, file=sys.stderr)
    # A checkpoint belongs to the files' contents, wherever they lie.
    setattr(args, flag, crystal.describe()["crystal"])
    return crystal


def model_from(args: argparse.Namespace) -> Model:
    if not args.epw:
        _refuse_flags(args, _EPW_FLAGS, "applies only to --epw")
    if args.epw or args.file:
        return _crystal_from(args)
    fields = dataclasses.fields(_MODELS[args.model])
    given = {
        name: value
        for name in _MODEL_FLAGS + _CRYSTAL_FLAGS
        if (value := getattr(args, name)) is not None
    }
    for name in given.keys() - {field.name for field in fields}:
        if name != "dim" or given.pop(name) != _MODELS[args.model].dim:
            raise InputError(f"--{name.replace('_', '-')} does not apply to --model {args.model}")
    missing = [f.name for f in fields if f.default is dataclasses.MISSING and f.name not in given]
    if missing:
        raise InputError(f"--model {args.model} needs --{', --'.join(missing)}")
    if args.model != "polar" and np.ndim(args.omega):
        raise InputError(f"--omega is one number in --model {args.model}")
    return _MODELS[args.model](**given)


def momentum_from(flag: str, components: list[float] | None, model: Model) -> np.ndarray:
    if components is None and hasattr(model, "edge"):
        return model.edge
    if components is None or components == [0]:
        return np.zeros(model.dim)
    if len(components) != model.dim:
        raise InputError(
            f"{flag} is one momentum, with {model.dim} component(s) in this model, "
            f"not {len(components)}"
        )
    return np.array(components)


def first_momentum(args: argparse.Namespace, model: Model) -> np.ndarray:
    p, sites = momentum_from("--p", args.p, model), model.space.sites
    if args.file and sites and args.p is None:
        endless: Any = copy.copy(model)
        endless.sites = None
        if np.abs(np.sin(model.to_zone(p - endless.edge) / 2)).max() > 1e-4:
            args.p = p.tolist()  # so that no checkpoint from the infinite band's edge is added to
    if sites and not args.epw and np.abs(np.sin(model.to_zone(p) * sites / 2)).max() > 1e-4:
        print(f"note: {sites} sites have no such p, so the boundaries are twisted", file=sys.stderr)
    return p


def path_from(args: argparse.Namespace, model: Model, points: int = 9) -> np.ndarray:
    """The momenta (points, dim) from --p to --p-end."""
    start = first_momentum(args, model)
    if args.p_end is None:
        if args.points is not None:
            raise InputError("--points needs --p-end, where the scan ends")
        return start[None]
    end = momentum_from("--p-end", args.p_end, model)
    if (end == start).all():
        raise InputError("--p-end must differ from --p")
    points = points if args.points is None else args.points
    return np.linspace(start, end, check_integer("--points", points, 2, limits.GRID_POINTS))


def frequencies_from(args: argparse.Namespace) -> Any:
    if not args.frequency_range:
        return args.frequency
    low, high, count = args.frequency_range
    if not low < high:
        raise InputError(f"--frequency-range: LOW must lie below HIGH, not {low:g} and {high:g}")
    count = int(count) if count == int(count) else count
    return np.linspace(
        low, high, check_integer("--frequency-range: COUNT", count, 2, limits.GRID_POINTS)
    )


def temperature_from(args: argparse.Namespace, typed: tuple[float, bool] | None = None) -> float:
    value, in_kelvin = typed or args.temperature or (0.0, False)
    if in_kelvin and getattr(args, "model", None) not in (None, "polar"):
        raise InputError(
            f"--temperature: --model {args.model} has no unit of its own, so give the temperature "
            "in that of its energies, without K"
        )
    return value * constants.KELVIN if in_kelvin else value


def temperatures_from(args: argparse.Namespace) -> list[tuple[str, float]]:
    """Each as it was typed, and in the unit of energy."""
    typed = args.temperature if isinstance(args.temperature, list) else [args.temperature]
    typed = [each or (0.0, False) for each in typed]
    names = [f"{value:g}{'K' * in_kelvin}" for value, in_kelvin in typed]
    if len({in_kelvin for value, in_kelvin in typed if value}) > 1:
        raise InputError(
            f"--temperature {' '.join(names)} mixes kelvins with bare numbers, which are energies; "
            "write K after each, or after none"
        )
    return [(name, temperature_from(args, x)) for name, x in zip(names, typed, strict=True)]
