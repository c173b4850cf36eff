"""The field and the path against the plain programs in `baselines`; no public code does either."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kernels import processes
from kernels.markdown import markdown_table, rounded, spread

BASELINES = Path(__file__).parent / "baselines"
HOLE = f"--epw {Path(__file__).parent.parent / 'examples' / 'lif-hole'} --hole"
MOBILITY = "polaron_jax mobility --model frohlich --seconds 8"
CASES = {  # our command, and the baseline's case
    "Field: Jahn–Teller, g = 2, 8 sites": ("kernels.with_field --seconds 8", "jahn_teller"),
    "Field: the hole of LiF, 4³ cells": (
        f"polaron_jax energy {HOLE} --sites 4 --seconds 20",
        "lif",
    ),
    "Path: C₁ at α = 2.5, T = 1": (f"{MOBILITY} --alpha 2.5 --temperature 1", "2.5,1"),
    "Path: C₁ at α = 6, T = 0.5": (f"{MOBILITY} --alpha 6 --temperature 0.5", "6,0.5"),
}


def _value(result: dict[str, Any]) -> dict[str, float]:
    if "energy" in result:
        return result["energy"]
    return {name: result[f"correlator_{name}"][0] for name in ("error", "truncation")}


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    for case, (line, theirs) in CASES.items():
        lines = [
            f"{line} --device {device} --require-device --json --seed {i}" for i in range(seeds)
        ]
        ours = processes.cold_then_warm(lines, 1)
        results = [finished.report["results"][0] for finished in ours]
        others = [
            processes.run([sys.executable, str(BASELINES), theirs, str(i)], 1).report
            for i in range(seeds)
        ]
        yield {
            "case": case,
            "efficiency": [1 / _value(r)["error"] ** 2 / r["sampling_seconds"] for r in results],
            "baseline": [1 / r["error"] ** 2 / r["sampling_seconds"] for r in others],
            **{
                name: np.median([_value(r)[name] for r in results])
                for name in ("error", "truncation")
            },
            "setup_seconds": ours[0].seconds - results[0]["sampling_seconds"],
            "peak_bytes": max(finished.peak_bytes for finished in ours),
        }


def table(rows: list[dict[str, Any]]) -> str:
    heading = (
        "Case",
        "Efficiency",
        "Over baseline",
        "Error",
        "Truncation",
        "Cold set-up (s)",
        "Memory (MB)",
    )
    lines = [
        [
            row["case"],
            rounded(np.median(row["efficiency"])),
            spread(np.array(row["efficiency"]) / np.median(row["baseline"])),
            *(f"{row[name]:.1g}" for name in ("error", "truncation")),
            f"{row['setup_seconds']:.0f}",
            f"{row['peak_bytes'] / 1e6:,.0f}",
        ]
        for row in rows
    ]
    return markdown_table(heading, lines)
