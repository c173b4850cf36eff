"""What all figures share. They are made without pyplot, so no global state is touched."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from polaron_jax import constants
from polaron_jax.checks import InputError, as_path
from polaron_jax.results.rows import has_units
from polaron_jax.storage import check_writable, replace_atomically

FORMATS = (".png", ".svg", ".pdf")
COLOURS = {"grouped": "#1f5fa8", "separate": "#c8442c", "integrated": "#2a8a4a"}
BLUE, RED, GREEN = COLOURS.values()
PURPLE = "#7b4397"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def energy_unit(result: Any) -> str:
    """To follow an axis's symbol."""
    return " (meV)" * has_units(result)


def shown_temperatures(results: Sequence[Any]) -> tuple[np.ndarray, str]:
    """In kelvin where the model has units; and the axis's label."""
    values = np.array([result.temperature for result in results])
    return (values / constants.KELVIN, "$T$ (K)") if has_units(results[0]) else (values, "$T$")


def temperature_label(result: Any) -> str:
    return f"$T$ = {shown_temperatures([result])[0][0]:.4g}" + " K" * has_units(result)


def check_figure_path(
    path: Path, argument: str, overwrite: bool, formats: tuple[str, ...] = FORMATS
) -> None:
    if path.suffix.lower() not in formats:
        raise InputError(f"{argument}: {path} must end in one of {', '.join(formats)}")
    check_writable(path, argument, overwrite=overwrite)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    kind = as_path(path).suffix[1:].lower()
    dpi = min(160, 16000 / max(figure.get_size_inches()))
    replace_atomically(as_path(path), lambda file: figure.savefig(file, format=kind, dpi=dpi))
