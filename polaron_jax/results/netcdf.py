"""Result files in netCDF4: a table of all results at the root, and one group for each in full."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.results.rows import Result, flat_rows, varied_parameters, with_mobilities
from polaron_jax.results.types import (
    PARTS,
    Mobility,
    Origin,
    Quasiparticle,
    Resummed,
    SelfEnergy,
    Spectrum,
)
from polaron_jax.results.units import label_units

FORMAT = 4
_MAGIC = "polaron-jax result"
_WORDS = "method", "approximation"
_LAST_AXES = {
    "p": ("axis",),
    "direction": ("axis",),
    "bare_energies": ("band",),
    "replicas": ("replica",),
    "by_order": ("orders",),
    "by_order_error": ("orders",),
    "by_order_rounding": ("orders",),
    "orders": ("orders",),
    "covariance": ("orders", "other_orders"),
    "history_samples": ("doubling",),
    "history_error": ("doubling",),
    **dict.fromkeys(("matsubara", "correlator"), ("m",)),
    **{f"correlator_{name}": ("m",) for name in ("error", "truncation", "rounding")},
    "correlator_covariance": ("m", "other_m"),
    "correlator_replicas": ("m", "replica"),
    **dict.fromkeys(("prior_frequency", "prior_rate", "prior_spread", "prior_loose"), ("prior",)),
    **dict.fromkeys(("times", "current", "current_error", "current_truncation"), ("time",)),
    **dict.fromkeys(("tensor", "tensor_error", "relaxation_time_tensor"), ("axis", "other_axis")),
    **dict.fromkeys(("energies", "rates"), ("energy",)),
    "branch_shares": ("branch",),
}


def encode(results: tuple[Result, ...], metadata: dict[str, Any]) -> bytes:
    """Built in memory, since HDF5 does not recover from a full disk."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        # The oldest format that holds them, so that older releases read what they can.
        version = max(map(_oldest_format, results))
        file.attrs.update(format=_MAGIC, format_version=version, metadata=json.dumps(metadata))
        for name, value in {**metadata.get("parameters", {}), **metadata}.items():
            if isinstance(value, str | int | float):
                file.attrs[name] = int(value) if isinstance(value, bool) else value
        _write_table(file, results)
        for index, result in enumerate(results):
            _write_result(file.create_group(f"result_{index}"), result)
    return buffer.getvalue()


def _oldest_format(result: Result) -> int:
    if isinstance(result, Mobility | Spectrum):
        return 4
    if getattr(result, "adiabatic", None) is not None:
        return 3
    is_scalar = isinstance(result, SelfEnergy) and np.shape(result.mean) == np.shape(
        result.converged
    )
    return 1 if is_scalar else 2


def _add(group: Any, name: str, value: Any, axes: tuple[str, ...]) -> None:
    data = np.asarray(value)
    axes = (*(f"grid_{i}" for i in range(data.ndim - len(axes))), *axes)
    kind = "complex" if data.dtype.kind == "c" else "bool" if data.dtype.kind == "b" else None
    if kind == "complex":  # netCDF has neither type
        data, axes = np.stack([data.real, data.imag], -1), (*axes, "part")
    for axis, size in zip(axes, data.shape, strict=True):
        if axis not in group.dimensions:
            group.dimensions[axis] = size
    if data.dtype.kind == "U":
        group.create_variable(name, axes, h5py.string_dtype())[...] = data.astype(object)
        return
    variable = group.create_variable(name, axes, data=data.astype("i1") if kind == "bool" else data)
    if kind:
        variable.attrs["stands_for"] = kind


def _write_table(file: Any, results: tuple[Result, ...]) -> None:
    pairs = with_mobilities(results)
    varied = varied_parameters(result for result, _ in pairs)
    rows = [
        {**row, **own} for pair, own in zip(pairs, varied, strict=True) for row in flat_rows(*pair)
    ]
    columns = dict.fromkeys(name for row in rows for name in row)
    for name in columns:
        blank = "" if any(isinstance(row.get(name), str) for row in rows) else np.nan
        _add(file, name, [row.get(name, blank) for row in rows], ("result",))
    label_units(file.variables, results[0])
    labels = (
        "order",
        "tau",
        "frequency",
        "frequency_real",
        "frequency_imag",
        "method",
        "p_x",
        "p_y",
        "p_z",
    )
    labels += tuple(dict.fromkeys(name for own in varied for name in own))  # type: ignore[assignment]
    file.attrs["coordinates"] = " ".join(name for name in labels if name in columns)


def _write_result(group: Any, result: Result) -> None:
    group.attrs["type"] = type(result).__name__
    for name, value in vars(result).items():
        if isinstance(value, Origin):
            group.attrs[name] = json.dumps(dataclasses.asdict(value))
        elif name == "warnings":
            group.attrs[name] = json.dumps(value)
        elif name in _WORDS:
            group.attrs[name] = value
        elif isinstance(value, dict | Resummed):
            for key, item in (value if isinstance(value, dict) else vars(value)).items():
                _add(
                    group,
                    f"{name}_{key}",
                    item,
                    _LAST_AXES.get(f"{name}_{key}", _LAST_AXES.get(key, ())),
                )
        elif value is not None and name != "sizes":
            _add(group, name, value, _LAST_AXES.get(name, ()))
    label_units(group.variables, result)


def decode(data: bytes) -> tuple[Result, ...]:
    with h5netcdf.File(io.BytesIO(data), "r") as file:
        return _results(file)


def _results(file: Any) -> tuple[Result, ...]:
    return tuple(_read_result(file[f"result_{i}"]) for i in range(len(file.groups)))


def read(path: Path) -> tuple[tuple[Result, ...], dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file")
    try:
        with h5netcdf.File(path, "r") as file:
            if file.attrs.get("format") != _MAGIC:
                raise InputError(f"{path} is not a polaron-jax result")
            if (version := file.attrs["format_version"]) > FORMAT:
                raise InputError(f"{path} has format {version}, which needs a newer polaron-jax")
            return _results(file), json.loads(file.attrs["metadata"])
    except (InputError, PermissionError):
        raise
    except Exception as error:  # HDF5 raises many kinds on damaged input
        raise InputError(
            f"{path} is truncated, damaged or not a polaron-jax result in netCDF"
        ) from error


def _read_result(group: Any) -> Result:
    def array(variable: Any) -> Any:
        data, kind = np.asarray(variable[...]), variable.attrs.get("stands_for")
        if kind == "complex":
            data = np.asarray(data[..., 0] + 1j * data[..., 1])
        return (data.astype(bool) if kind == "bool" else data)[()]

    def take(prefix: str) -> dict[str, Any]:
        names = [name for name in fields if name.startswith(f"{prefix}_")]
        return {name.removeprefix(f"{prefix}_"): fields.pop(name) for name in names}

    fields = {name: array(variable) for name, variable in group.variables.items()}
    origin = json.loads(group.attrs["origin"])
    fields.update(
        origin=Origin(**{**origin, "seeds": tuple(origin["seeds"])}),
        warnings=tuple(json.loads(group.attrs["warnings"])),
    )
    if group.attrs["type"] in ("Mobility", "Spectrum"):
        fields |= {name: group.attrs[name] for name in _WORDS if name in group.attrs}
    if group.attrs["type"] == "Mobility":
        fields = {name: x.item() if isinstance(x, np.generic) else x for name, x in fields.items()}
        share = fields.pop("prior_share", None)
        return Mobility(prior=take("prior") or None, prior_share=share, **fields)
    fields["order"] = int(fields["order"])
    if group.attrs["type"] == "Spectrum":
        numbers = {name: fields[name].item() for name in ("converged", "samples")}
        return Spectrum(**fields | numbers)
    fields["orders"] = tuple(fields["orders"].tolist())
    if group.attrs["type"] == "SelfEnergy":
        acceptance = take("acceptance")
        return SelfEnergy(**fields, acceptance=acceptance, method=group.attrs["method"])
    fields.update({name: Resummed(**part) for name in PARTS if (part := take(name))})
    fields["method"] = group.attrs.get("method", "series")
    fields = {name: x.item() if isinstance(x, np.generic) else x for name, x in fields.items()}
    return Quasiparticle(**fields)
