"""The benchmark's results as Markdown tables and a plot."""

from pathlib import Path
from typing import Any

from kernels.markdown import markdown_table, rounded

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


def _contest(rows: list[Row]) -> str:
    base = {(r["order"], r["tau"]): r["efficiency"] for r in rows if r["method"] == "baseline"}
    lines = []
    for pair in zip(rows[::2], rows[1::2], strict=True):
        first = pair[0]
        lines.append(
            [
                first["order"],
                first["method"],
                " / ".join(rounded(row["efficiency"]) for row in pair),
                " / ".join(rounded(r["efficiency"] / base[r["order"], r["tau"]]) for r in pair),
                _deviations(*pair),
                f"{first['setup_seconds']:.0f}",
                _memory(first),
            ]
        )
    times = " / ".join(f"{row['tau']:g}" for row in rows[:2])
    heading = ["Order", "Method", f"Efficiency, τ = {times}", "Over baseline", "Deviation (σ)"]
    return markdown_table([*heading, "Set-up (s)", "Memory (MB)"], lines)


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
    times = sorted({row["tau"] for row in rows})
    for axes, tau in zip(figure.subplots(1, len(times), sharey=True), times, strict=True):
        for (method, colour), marker in zip(colours.items(), "sxo^D", strict=True):
            own = [row for row in rows if (row["tau"], row["method"]) == (tau, method)]
            orders, efficiencies = ([row[n] for row in own] for n in ("order", "efficiency"))
            name = "C baseline" if method == "baseline" else method
            axes.semilogy(orders, efficiencies, color=colour, marker=marker, ms=4, label=name)
        axes.set(xlabel="order", xticks=orders, title=rf"$\tau = {tau:g}$")
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("1 / (relative error² × seconds)")
    figure.axes[-1].legend(frameon=False, reverse=True)
    figure.suptitle(title, fontsize=9)
    save_figure(figure, path)
