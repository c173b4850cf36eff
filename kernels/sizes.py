"""How the field, real time and the adiabatic polaron grow with the lattice, on one core."""

from collections.abc import Iterator
from typing import Any

from kernels import processes
from kernels.markdown import markdown_table
from kernels.prototypes import HOLE

FIELD = "energy --model holstein --t 1 --omega 2 --g 3.6 --dim 3 --method field --samples 1"
IN_TIME = "mobility --model holstein --t 1 --omega 1 --g 0.7 --temperature 1 --eta 0.5 --samples 1"
CASES = {
    **{f"Real time, chain of {n} sites": f"{IN_TIME} --sites {n}" for n in (128, 1280)},
    **{f"Field, Holstein 3D, {n}³ sites": f"{FIELD} --sites {n}" for n in (8, 16)},
    **{f"Adiabatic hole of LiF, {n}³ cells": f"adiabatic {HOLE} --sites {n}" for n in (8, 32)},
}


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    for case, line in CASES.items():
        flags = f" --device {device} --require-device" * (not line.startswith("adiabatic"))
        finished = processes.python(f"polaron_jax {line}{flags} --json", 1)
        (result,) = finished.report["results"]
        step = result["sampling_seconds"] / result["samples"] if "samples" in result else None
        yield {
            "case": case,
            "seconds": finished.seconds,
            "step": step,
            "peak_bytes": finished.peak_bytes,
        }


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        [
            row["case"],
            f"{row['seconds']:.1f}",
            f"{1e6 * row['step']:.0f}" if row["step"] else "",
            f"{row['peak_bytes'] / 1e6:,.0f}",
        ]
        for row in rows
    ]
    return markdown_table(
        ["Cold", "Whole process (s)", "A step or a sample (µs)", "Memory (MB)"], lines
    )
