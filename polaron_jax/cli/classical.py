"""The commands that sample nothing: `adiabatic` and `bands`."""

import argparse
import json
import sys
from fractions import Fraction
from typing import Any

import jax
import numpy as np

import polaron_jax as pj
from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.cli.columns import columns
from polaron_jax.cli.job import Output
from polaron_jax.cli.models import model_from, path_from
from polaron_jax.models.geometry import geometry_of
from polaron_jax.models.spaces import Continuum
from polaron_jax.results.rows import plain
from polaron_jax.results.xsf import as_xsf
from polaron_jax.xla.cache import keep_compilations


def _output(args: argparse.Namespace, suffix: str) -> Output:
    for path in args.out:
        if path.suffix.lower() != suffix:
            raise InputError(f"--out: {args.command} writes {suffix} files, and not {path}")
    keep_compilations()
    return Output(args, args.out, args.plot)


def adiabatic(args: argparse.Namespace) -> None:
    if args.out and not args.epw:
        raise InputError("--out needs the atoms of a crystal from --epw; use --json or --plot")
    model: Any = model_from(args)
    if args.out and not model.elements:
        print("no file names the elements, so they are guessed; see --elements", file=sys.stderr)
    output, polaron = _output(args, ".xsf"), pj.adiabatic(model)
    row = {name: value for name, value in vars(polaron).items() if name != "parameters"}
    if args.json:
        report = {"results": [row], "warnings": polaron.warnings, "parameters": polaron.parameters}
        print(json.dumps(plain(report), allow_nan=False))
    else:
        names = "energy", "truncation", "eigenvalue", "phonons"
        cells = [
            f"{row[name]:.2g}" if name == "truncation" else f"{row[name]:.7g}" for name in names
        ]
        note = (
            "NOT CONVERGED"
            if not polaron.converged
            else ""
            if polaron.localised
            else "NOT LOCALISED"
        )
        rungs = [
            (size, f"{x:.7g}") for size, x in zip(polaron.sizes, polaron.energies, strict=True)
        ]
        if len(rungs) > 1:
            print(columns([("sites", "energy"), *rungs]), end="\n\n")
        print(columns([(*names, ""), (*cells, note)]))

    def figure() -> Any:
        from polaron_jax.plots.adiabatic import plot_adiabatic  # matplotlib is slow to import

        return plot_adiabatic(polaron)

    output.write_text(lambda: as_xsf(polaron, model), figure)


def _default_path(model: Any, points: int) -> np.ndarray:
    """From the zone's face through its centre to a corner, and on to a valley elsewhere."""
    corners = np.pi * np.array([np.eye(model.dim)[0], np.zeros(model.dim), np.ones(model.dim)])
    if model.dim == 1:
        corners[0] *= -1
    if hasattr(model, "edge"):
        corners[2, 2:] = 0
        corners = corners @ np.linalg.inv(geometry_of(model).steps).T
        corners = (
            np.vstack([corners, model.edge]) if model.edge.any() and model.dim > 1 else corners
        )
    elif isinstance(model.space, Continuum):
        corners *= 1 if model.space.units is None else np.asarray(model.space.units)
    ends = np.linspace(0, len(corners) - 1, points)
    if points > 2 * len(corners):  # so that the path meets each corner
        ends[np.abs(ends[:, None] - range(len(corners))).argmin(0)] = range(len(corners))
    return np.column_stack([np.interp(ends, range(len(corners)), x) for x in corners.T])


def _symmetry_points(model: Any, momenta: np.ndarray, distance: np.ndarray) -> dict[float, str]:
    """Γ, and others by their coordinates in reciprocal vectors, which need no convention."""
    if isinstance(model.space, Continuum):
        return dict.fromkeys(distance[~momenta.any(1)], "Γ")
    sixths = 6 * model.to_zone(momenta) / (2 * np.pi)
    whole = np.round(sixths).astype(int)
    is_special = (np.abs(sixths - whole).max(1) < 1e-3) & (
        (whole % 3 == 0).all(1) | (whole % 2 == 0).all(1)
    )
    names = [
        f"({', '.join(str(Fraction(n, 6)) for n in row)})" if any(row) else "Γ"
        for row in whole.tolist()
    ]
    return {x: name for x, name, wanted in zip(distance, names, is_special, strict=True) if wanted}


def bands(args: argparse.Namespace) -> None:
    model = model_from(args)
    if args.p is None and args.p_end is None:
        points = check_integer(
            "--points", 101 if args.points is None else args.points, 2, limits.GRID_POINTS
        )
        momenta = _default_path(model, points)
    else:
        momenta = path_from(args, model, 101)
    output, count = _output(args, ".csv"), model.orbitals
    electron, phonon = jax.jit(jax.vmap(lambda k: (model.electron(k), model.phonon(k))))(momenta)
    electron = np.linalg.eigvalsh(np.reshape(electron, (-1, count, count)))
    phonon = np.reshape(phonon, (len(momenta), -1))
    parts = {"p": momenta, "electron": np.asarray(electron), "phonon": np.asarray(phonon)}
    heading = [f"{name}_{i}" for name, values in parts.items() for i in range(values.shape[1])]
    table = [heading, *([f"{x:.6g}" for x in row] for row in np.hstack(list(parts.values())))]
    rows = [dict(zip(parts, values, strict=True)) for values in zip(*parts.values(), strict=True)]
    report = {"results": rows, "parameters": model.describe()}
    print(json.dumps(plain(report), allow_nan=False) if args.json else columns(table))

    def figure() -> Any:
        from polaron_jax.plots.adiabatic import plot_bands

        distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(momenta, axis=0), axis=1))]
        carrier = "hole" if model.describe().get("hole") else "electron"
        shown = {carrier: parts["electron"], "phonon": parts["phonon"]}
        return plot_bands(
            distance, shown, model.has_units, _symmetry_points(model, momenta, distance)
        )

    output.write_text(lambda: "".join(",".join(row) + "\n" for row in table), figure)
