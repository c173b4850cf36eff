"""The cells of a printed table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polaron_jax.failures import Failure
from polaron_jax.results.statistics import with_error


def columns(rows: Sequence[Sequence[Any]]) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def vector(p: np.ndarray) -> str:
    return " ".join(f"{component:.5g}" for component in p)


def cell(mean: float, error: float) -> str:
    return with_error(mean, error) if np.isfinite(mean) else "-"


def flags(result: Any, doubt: str = "NOT CONVERGED") -> str:
    marks = {doubt: not np.all(result.converged), "CUT SHORT": Failure.CUT_SHORT in result.warnings}
    return "; ".join(mark for mark, applies in marks.items() if applies)


def scanned_names(parameters: dict[str, Any], shared: dict[str, Any]) -> list[str]:
    return [k for k, v in parameters.items() if isinstance(v, float) and k not in shared]
