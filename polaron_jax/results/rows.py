"""Results as flat rows of plain data, for JSON, CSV and tables."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from polaron_jax.constants import KINETIC
from polaron_jax.results.types import (
    PARTS,
    RUNGS,
    Mobility,
    Quasiparticle,
    Resummed,
    SelfEnergy,
    Spectrum,
)

Result = SelfEnergy | Quasiparticle | Spectrum | Mobility
Row = dict[str, Any]
CRYSTALS = "polar", "epw", "file"  # the models in meV
_UNPRINTED = "origin", "setup_seconds", "sizes", "prior", "standard_error"
_ON_GRID = "frequency", "mean", "error", "truncation"


def plain(value: Any) -> Any:
    """Lists and Python numbers, with [real, imaginary] for a complex one and None for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def has_units(result: Result) -> bool:
    return result.origin is not None and result.origin.parameters["model"] in CRYSTALS


def with_mobilities(results: Iterable[Result]) -> list[tuple[Result, Mobility | None]]:
    """In a table of materials, a mobility belongs to the row of the polaron before it."""
    pairs: list[tuple[Result, Mobility | None]] = []
    for result in results:
        if isinstance(result, Mobility) and pairs and _name(pairs[-1][0]) == _name(result) != "":
            pairs[-1] = pairs[-1][0], result
        else:
            pairs.append((result, None))
    return pairs


def _name(result: Result) -> str:
    return result.origin.parameters.get("name", "") if result.origin else ""


def rows_of(results: Iterable[Result]) -> list[Row]:
    rows = []
    for result, mobility in with_mobilities(results):
        if isinstance(result, Quasiparticle):
            rows.append(_quasiparticle_row(result))
            rows[-1].update({"mobility": _mobility_row(mobility)} if mobility else {})
        elif isinstance(result, Mobility):
            rows.append(_mobility_row(result))
        elif isinstance(result, Spectrum):
            rows.append(_spectrum_row(result))
        else:
            rows += [_sigma_row(result, at) for at in np.ndindex(np.shape(result.mean))]
    return rows


def _sigma_row(result: SelfEnergy, at: tuple[int, ...]) -> Row:
    def pick(*names: str, dtype: Any = None) -> Row:
        values = {name: np.asarray(getattr(result, name), dtype) for name in names}
        return {name: value[at[: value.ndim]] for name, value in values.items()}

    in_time = result.tau is not None
    row = {
        "order": result.order,
        **(pick("tau") if in_time else pick("frequency", dtype=complex)),
        "method": result.method,
        **pick("mean", "error", dtype=float if in_time and np.isrealobj(result.mean) else complex),
        **pick("sign", "samples", "sampling_seconds", "converged", "autocorrelation_time"),
        "p": result.p,
    }
    if entry := at[np.ndim(result.converged) :]:  # of a matrix in the orbitals
        row.update(row=entry[0], column=entry[1])
    if result.acceptance:
        row["acceptance"] = {move: np.asarray(rate)[at] for move, rate in result.acceptance.items()}
    if not in_time:
        row.update(orders=result.orders, **pick("by_order", "by_order_error", dtype=complex))
    return row


def _quasiparticle_row(result: Quasiparticle) -> Row:
    def part(value: Resummed) -> Row:
        names = "mean", "error", "truncation", "by_order", "by_order_error"
        return {name: getattr(value, name) for name in names}

    names = "converged", "order", "order_used", "orders", "threshold", "samples", "sampling_seconds"
    parameters = result.origin.parameters if result.origin else {}
    crystal = {
        name: parameters[name] for name in ("name", "alpha", "second_order") if name in parameters
    }
    if parameters.get("model") in CRYSTALS:
        band_mass = 2 * KINETIC / result.bare_curvature
        crystal.update(band_mass=band_mass, polaron_mass=band_mass * result.mass.mean)
    return {
        **(crystal if parameters.get("model") in CRYSTALS else {}),
        "p": result.p,
        **{name: part(getattr(result, name)) for name in PARTS},
        **{name: getattr(result, name) for name in (*names, "warnings", "method", "bound", "sign")},
        **{name: getattr(result, name) for name in ("band", "binding")},
        **{name: x for name in RUNGS if (x := getattr(result, name)) is not None},
    }


def _mobility_row(result: Mobility) -> Row:
    left_out = *_UNPRINTED, "correlator_replicas", "correlator_covariance", "correlator_rounding"
    row = {name: x for name, x in vars(result).items() if name not in left_out and x is not None}
    curves = {
        name: np.ravel(x) for name, x in row.items() if name.startswith(("frequency", "conduct"))
    }
    return row | curves | {"error": result.error}


def _spectrum_row(result: Spectrum) -> Row:
    left_out = *_UNPRINTED, "replicas", "rounding"
    row = {name: value for name, value in vars(result).items() if name not in left_out}
    return row | {name: np.ravel(row[name]) for name in _ON_GRID}


def flat_rows(result: Result, mobility: Mobility | None = None) -> list[Row]:
    """For a table, in which a spectrum has a row for each frequency, and a mobility one."""
    if isinstance(result, Mobility):
        row: Row = {name: x for name, x in _mobility_row(result).items() if np.isscalar(x)}
        entries = () if result.tensor is None else np.ndenumerate(result.tensor)
        return [row | {f"tensor_{'xyz'[i]}{'xyz'[j]}": x for (i, j), x in entries if i <= j}]
    if mobility:
        return [flat_rows(result)[0] | flatten({"mobility": flat_rows(mobility)[0]})]
    if not isinstance(result, Spectrum):
        return [flatten(row) for row in rows_of([result])]
    row = _spectrum_row(result)
    del row["bare_energies"]
    for name in ("sigma", "sigma_error"):  # a matrix has no place there
        values = row.pop(name)
        row.update({name: np.ravel(values)} if np.size(values) == len(row["mean"]) else {})
    names = [name for name in (*_ON_GRID, "sigma", "sigma_error") if name in row]
    return [flatten(row | {name: row[name][i] for name in names}) for i in range(len(row["mean"]))]


def flatten(row: Row) -> Row:
    """One number or word for each column. What is given order by order is left out."""
    flat: Row = {}
    for name, value in row.items():
        if name in ("orders", "by_order", "by_order_error", "warnings", "acceptance"):
            continue
        if isinstance(value, dict):
            parts = flatten(value).items()
            flat.update({name if key == "mean" else f"{name}_{key}": x for key, x in parts})
        elif name == "p":
            flat.update(zip(("p_x", "p_y", "p_z"), value, strict=False))
        elif np.iscomplexobj(value):
            flat.update({f"{name}_real": value.real, f"{name}_imag": value.imag})
        else:
            flat[name] = value
    return flat


def parameter_columns(result: Result) -> Row:
    """The model's numbers and words, under names that no result's own column has."""
    assert result.origin is not None
    columns: Row = {}
    for name, value in result.origin.parameters.items():
        # BLF-SSH's kind of phonons is no phonon number, nor a crystal's mass its polaron's.
        taken = name in PARTS and isinstance(result, Quasiparticle)
        name = f"model_{name}" if taken else name
        if not isinstance(value, list):
            columns[name] = value
        elif name != "fingerprint":
            columns.update({f"{name}_{index}": item for index, item in enumerate(value)})
    return columns


def varied_parameters(results: Iterable[Result]) -> list[Row]:
    """For each result, those of its parameters that are not the same in all."""
    rows = [parameter_columns(result) for result in results]
    names = {name for row in rows for name in row}
    varied = {name for name in names if any(row.get(name) != rows[0].get(name) for row in rows)}
    return [{k: v for k, v in row.items() if k in varied and v is not None} for row in rows]
