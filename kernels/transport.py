"""The real-time method against its prototype in `baselines`, on one core."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kernels import processes
from kernels.markdown import markdown_table, rounded, spread

HERE = Path(__file__).parent
CASES = {  # the baseline's case, and our model
    "chain": "--model holstein --t 1 --omega 1 --g 1 --temperature 1 --eta 0.15",
    "rubrene": f"--file {HERE.parent / 'examples' / 'rubrene.toml'} --temperature 300K",
}


def _efficiency(result: dict[str, float]) -> float:
    """The prototype's error holds its truncation already."""
    squares = result["error"] ** 2 + result.get("truncation", 0) ** 2
    return result["mean"] ** 2 / squares / result["sampling_seconds"]


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    for case, model in CASES.items():
        line = f"polaron_jax mobility {model} --method dynamics --device {device} --require-device"
        ours = processes.cold_then_warm([f"{line} --json --seed {i}" for i in range(seeds)], 1)
        results = [finished.report["results"][0] for finished in ours]
        baseline = [sys.executable, str(HERE / "baselines"), case]
        yield {
            "case": case,
            "efficiency": list(map(_efficiency, results)),
            "baseline": [
                _efficiency(processes.run([*baseline, str(i)], 1).report) for i in range(seeds)
            ],
            **{x: np.median([r[x] / r["mean"] for r in results]) for x in ("error", "truncation")},
            "peak_bytes": max(finished.peak_bytes for finished in ours),
        }


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        [
            row["case"],
            rounded(np.median(row["efficiency"])),
            spread(np.array(row["efficiency"]) / np.median(row["baseline"])),
            *(f"{row[name]:.1%}" for name in ("error", "truncation")),
            f"{row['peak_bytes'] / 1e6:,.0f}",
        ]
        for row in rows
    ]
    heading = "Mobility", "Efficiency", "Over baseline", "Error", "Truncation", "Memory (MB)"
    return markdown_table(heading, lines)
