"""The benchmark's results as Markdown tables and a plot."""

from pathlib import Path
from typing import Any

import numpy as np

from kernels.markdown import markdown_table, rounded, spread

Row = dict[str, Any]


def tables(rows: list[Row]) -> list[str]:
    contest = [row for row in rows if "case" not in row]
    whole = [row for row in rows if "case" in row]
    parts = [show(some) for show, some in ((_contest, contest), (_whole_runs, whole)) if some]
    if any(row["against"] != "exact" for row in rows):
        parts.append("\\* From the most precise other method, since no exact value is known.")
    if not all(row["converged"] for row in rows):
        parts.append("† The run warned that it had not converged.")
    return parts


def _deviations(*rows: Row) -> str:
    marks = " \\*" * any(row["against"] != "exact" for row in rows)
    marks += " †" * any(not row["converged"] for row in rows)
    return " / ".join(f"{row['deviation']:+.1f}" for row in rows) + marks


def _memory(row: Row) -> str:
    return f"{row['peak_bytes'] / 1e6:,.0f}" if row["peak_bytes"] else "small"


def _efficiencies(rows: list[Row], order: int, method: str, tau: float) -> np.ndarray:
    wanted = order, method, tau
    return np.array(
        [r["efficiency"] for r in rows if (r["order"], r["method"], r["tau"]) == wanted]
    )


def _contest(rows: list[Row]) -> str:
    """Medians over the seeds, with their ranges, and the worst deviation."""
    times, lines = sorted({row["tau"] for row in rows}), []
    for order, method in dict.fromkeys((row["order"], row["method"]) for row in rows):
        own = [row for row in rows if (row["order"], row["method"]) == (order, method)]
        found = [_efficiencies(rows, order, method, tau) for tau in times]
        bases = [np.median(_efficiencies(rows, order, "baseline", tau)) for tau in times]
        lines.append(
            [
                order,
                method,
                " / ".join(rounded(np.median(values)) for values in found),
                *(spread(values / base) for values, base in zip(found, bases, strict=True)),
                _deviations(max(own, key=lambda row: abs(row["deviation"]))),
                f"{own[0]['setup_seconds']:.0f}",
                _memory(own[0]),
            ]
        )
    heading = ["Order", "Method", f"Efficiency, τ = {' / '.join(f'{tau:g}' for tau in times)}"]
    heading += [f"Over baseline, τ = {tau:g}" for tau in times]
    return markdown_table([*heading, "Worst deviation (σ)", "Set-up (s)", "Memory (MB)"], lines)


def _whole_runs(rows: list[Row]) -> str:
    lines = [
        [
            row["case"],
            row["order"],
            row["method"],
            row["cores"],
            f"{row['sampling_seconds']:.1f}",
            f"{row['sampling_seconds'] + row['setup_seconds']:.1f}",
            _deviations(row),
            _memory(row),
        ]
        for row in rows
    ]
    heading = ["Run", "Order", "Method", "Cores", "Sampling (s)", "Process (s)"]
    return markdown_table([*heading, "Deviation (σ)", "Memory (MB)"], lines)


def plot(rows: list[Row], title: str, path: Path) -> None:
    # Imported late, since a child process's peak memory starts from its parent's.
    from polaron_jax.plots.style import COLOURS, new_figure, save_figure

    rows = [row for row in rows if "case" not in row]
    colours = {"baseline": "black", "vegas": "#8a8a8a", **COLOURS}
    figure = new_figure(8.5, 3.6)
    times, orders = (sorted({row[name] for row in rows}) for name in ("tau", "order"))
    for axes, tau in zip(figure.subplots(1, len(times), sharey=True), times, strict=True):
        for (method, colour), marker in zip(colours.items(), "sxo^D", strict=True):
            if not any(row["method"] == method for row in rows):
                continue
            efficiencies = [np.median(_efficiencies(rows, n, method, tau)) for n in orders]
            name = "C baseline" if method == "baseline" else method
            axes.semilogy(orders, efficiencies, color=colour, marker=marker, ms=4, label=name)
        axes.set(xlabel="order", xticks=orders, title=rf"$\tau = {tau:g}$")
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("1 / (relative error² × seconds)")
    figure.axes[-1].legend(frameon=False, reverse=True)
    figure.suptitle(title, fontsize=9)
    save_figure(figure, path)
