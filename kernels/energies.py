"""The population method against conventional Monte Carlo in C, for a polaron's energy."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kernels import processes
from kernels.markdown import markdown_table, rounded, spread

BASELINE = str(Path(__file__).parent.parent / "build" / "dmc_energy")
SECONDS = 10
# The flags of `energy`, and the baseline's arguments. Its last is a τ at which it is unbiased.
CASES = {
    "Holstein 1D, ω = 1, g = 2": ("holstein --t 1 --omega 1 --g 2", "holstein 1 1 2 20"),
    "Holstein 3D, ω = 2, g = 3.6": (
        "holstein --t 1 --omega 2 --g 3.6 --dim 3",
        "holstein 3 2 3.6 10",
    ),
    "Fröhlich, α = 5": ("frohlich --alpha 5", "frohlich 5 12"),
}


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    for case, (flags, arguments) in CASES.items():
        run = f"--method population --seconds {SECONDS} --device {device} --require-device --json"
        lines = [f"polaron_jax energy --model {flags} {run} --seed {seed}" for seed in range(seeds)]
        ours = processes.cold_then_warm(lines, 1)
        results = [finished.report["results"][0] for finished in ours]
        if failed := [seed for seed, r in enumerate(results) if r["energy"]["error"] is None]:
            sys.exit(f"{lines[failed[0]]} found no energy")
        theirs = [
            processes.run([BASELINE, *arguments.split(), str(SECONDS), str(seed + 1)], 1).report
            for seed in range(seeds)
        ]
        yield {
            "case": case,
            "efficiency": [
                1
                / (r["energy"]["error"] ** 2 + r["energy"]["truncation"] ** 2)
                / r["sampling_seconds"]
                for r in results
            ],
            "baseline": [r["efficiency"] for r in theirs],
            "setup_seconds": ours[0].seconds - results[0]["sampling_seconds"],
            "peak_bytes": max(finished.peak_bytes for finished in ours),
            "converged": all(r["converged"] for r in results),
        }


def table(rows: list[dict[str, Any]]) -> str:
    heading = "Case", "Efficiency", "Baseline's", "Over baseline", "Cold set-up (s)", "Memory (MB)"
    lines = [
        [
            row["case"] + " †" * (not row["converged"]),
            rounded(np.median(row["efficiency"])),
            rounded(np.median(row["baseline"])),
            spread(np.array(row["efficiency"]) / np.median(row["baseline"])),
            f"{row['setup_seconds']:.0f}",
            f"{row['peak_bytes'] / 1e6:,.0f}",
        ]
        for row in rows
    ]
    return markdown_table(heading, lines)
