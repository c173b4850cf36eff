"""Saving and loading results."""

import csv
import io
import os
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata as packages
from typing import Any

import jax
import numpy as np

from polaron_jax.checks import InputError, as_path
from polaron_jax.results.rows import described, flat_rows, parameter_columns, plain, with_mobilities
from polaron_jax.results.types import Adiabatic, Result
from polaron_jax.storage import check_writable, replace_atomically
from polaron_jax.version import __version__


@dataclass(frozen=True)
class Record:
    """The contents of a file: results, and what produced them."""

    results: tuple[Result, ...]
    metadata: dict[str, Any]

    @property
    def mean(self) -> np.ndarray:
        """All self-energies, polaron energies, spectra or mobilities, in one row."""
        return self._column("mean")

    @property
    def error(self) -> np.ndarray:
        return self._column("error")

    def _column(self, name: str) -> np.ndarray:
        return np.concatenate([np.ravel(_headline(result, name)) for result in self.results])


def _headline(result: Result, name: str) -> Any:
    """Its mean or its error. Classical ions are not sampled, so their error is a truncation."""
    if isinstance(result, Adiabatic):
        return {"mean": result.energy, "error": result.truncation}[name]
    return getattr(getattr(result, "energy", result), name)


def as_record(results: Record | Result | Iterable[Result], **metadata: Any) -> Record:
    if isinstance(results, Record):
        return results
    found = tuple(results) if isinstance(results, Iterable) else (results,)
    if not found or not all(isinstance(result, Result) for result in found):
        raise InputError("results must come from a function such as quasiparticle")
    origins = [result.origin for result in found if result.origin]
    if len(origins) < len(found):
        raise InputError(
            "results made under jit, vmap or grad do not know their parameters, and cannot be "
            "saved or merged; call the function directly"
        )
    seeds = sorted({seed for origin in origins for seed in origin.seeds})
    first = origins[0].parameters
    shared = {k: v for k, v in first.items() if all(o.parameters.get(k) == v for o in origins)}
    context = {
        "parameters": shared,
        "seeds": seeds,
        **({"seed": seeds[0]} if len(seeds) == 1 and seeds[0] < 2**63 else {}),
        "device": origins[0].device,
        "precision": min(origin.precision for origin in origins),
        "polaron_jax_version": __version__,
        "jax_version": jax.__version__,
        "jaxlib_version": packages.version("jaxlib"),
        "numpy_version": np.__version__,
        "python_version": platform.python_version(),
    }
    return Record(found, plain({**context, **metadata}))


def save(
    path: str | os.PathLike[str],
    results: Record | Result | Iterable[Result],
    *,
    overwrite: bool = False,
) -> None:
    """Write netCDF4, or a table alone if `path` ends in .csv."""
    path, record = as_path(path), as_record(results)
    check_writable(path, "path", overwrite=overwrite)
    data = _csv(record) if path.suffix.lower() == ".csv" else _netcdf(record)
    replace_atomically(path, lambda file: file.write(data))


def load(path: str | os.PathLike[str]) -> Record:
    """Read a netCDF4 file that `save` or `--out` wrote."""
    from polaron_jax.results import netcdf

    return Record(*netcdf.read(as_path(path)))


def _netcdf(record: Record) -> bytes:
    from polaron_jax.results import netcdf  # HDF5 is slow to import

    return netcdf.encode(record.results, record.metadata)


def _csv(record: Record) -> bytes:
    rows = []
    for result, mobility in with_mobilities(record.results):
        assert result.origin is not None
        context = parameter_columns(result)
        context["seed"] = " ".join(map(str, result.origin.seeds))
        context |= described(result, mobility)
        rows += [plain({**row, **context}) for row in flat_rows(result, mobility)]
    text = io.StringIO()
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode()


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name such as =A1 as a formula, unless an apostrophe precedes it."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
