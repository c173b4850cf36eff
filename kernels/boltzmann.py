"""Boltzmann's mobility of silicon's holes at 300 K, beside what EPW needs on its grids."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kernels import processes
from kernels.markdown import markdown_table

SILICON = Path(__file__).parent.parent / "tests" / "data" / "epw" / "si-hole"
LINE = f"polaron_jax mobility --epw {SILICON} --hole --no-recentre --temperature 300K"
CASES = (0.01, 2), (0.02, 1)  # the relative error, and the cores
# For the points on an axis: the mobility, and the seconds of one core, from EPW 6.0 on this run.
EPW = {30: (277, 11), 40: (492, 34), 60: (626, 218), 80: (670, 705)}


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    for error, cores in CASES:
        line = f"{LINE} --rel-error {error} --device {device} --require-device --json"
        runs = [processes.python(f"{line} --seed {seed}", cores) for seed in range(seeds)]
        yield {
            "case": f"Sampled, to {error:.0%}, on {cores} core(s)",
            "mean": np.median([run.report["results"][0]["mean"] for run in runs]),
            "seconds": np.median([run.seconds for run in runs]),
            "peak_bytes": max(run.peak_bytes for run in runs),
        }


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        [
            row["case"],
            f"{row['mean']:.0f}",
            f"{row['seconds']:.0f}",
            f"{row['peak_bytes'] / 1e6:,.0f}",
        ]
        for row in rows
    ]
    lines += [[f"EPW on {n}³ points, in a separate run", *found, ""] for n, found in EPW.items()]
    return markdown_table(
        ["Silicon's holes, cold", "cm²/Vs", "Whole process (s)", "Memory (MB)"], lines
    )
