"""Tables that can be pasted into the docs."""

import statistics
from collections.abc import Sequence
from typing import Any

from tabulate import tabulate


def markdown_table(heading: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return tabulate(rows, heading, "github", disable_numparse=True)


def rounded(value: float) -> str:
    """Two significant digits."""
    value = float(f"{value:.2g}")
    if value >= 1e5:
        return f"{value:.1e}".replace("e+0", "e").replace("e+", "e")
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def spread(values: Any) -> str:
    """The median, and the range."""
    return (
        f"{rounded(statistics.median(values))} ({rounded(min(values))} to {rounded(max(values))})"
    )
