"""Tables that can be pasted into the docs."""

import statistics
from collections.abc import Sequence
from typing import Any


def markdown_table(heading: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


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
