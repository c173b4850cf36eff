"""Results as flat rows of plain data, for JSON, CSV and tables."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from polaron_jax.results.types import PARTS, Quasiparticle, Resummed, SelfEnergy

Result = SelfEnergy | Quasiparticle
Row = dict[str, Any]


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


def rows_of(results: Iterable[Result]) -> list[Row]:
    rows = []
    for result in results:
        if isinstance(result, Quasiparticle):
            rows.append(_quasiparticle_row(result))
        else:
            rows += [_sigma_row(result, at) for at in np.ndindex(np.shape(result.mean))]
    return rows


def _sigma_row(result: SelfEnergy, at: tuple[int, ...]) -> Row:
    def pick(*names: str, dtype: Any = None) -> Row:
        return {name: np.asarray(getattr(result, name), dtype)[at] for name in names}

    in_time = result.tau is not None
    row = {
        "order": result.order,
        **(pick("tau") if in_time else pick("frequency", dtype=complex)),
        "method": result.method,
        **pick("mean", "error", dtype=float if in_time and np.isrealobj(result.mean) else complex),
        **pick("sign", "samples", "sampling_seconds", "converged", "autocorrelation_time"),
        "p": result.p,
    }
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
    return {
        "p": result.p,
        **{name: part(getattr(result, name)) for name in PARTS},
        **{name: getattr(result, name) for name in (*names, "warnings", "method", "bound", "sign")},
    }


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
