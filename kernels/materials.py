"""The example table of materials, and how time and memory grow with a table's length."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kernels import processes
from kernels.markdown import markdown_table

EXAMPLE = Path(__file__).parent.parent / "examples" / "materials.csv"
SHORT = "--order 6 --samples 1e4"


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    def timed(case: str, path: Path, flags: str) -> dict[str, Any]:
        cores = min(2, len(processes.available_cores()))
        finished = processes.python(
            f"polaron_jax materials {path} {flags} --device {device} --json", cores
        )
        return {"case": case, **finished._asdict()}

    yield timed("The example table", EXAMPLE, "")
    with tempfile.TemporaryDirectory() as folder:
        for count in (10, 100):
            rows = [
                f"{i},6,11,86,{mass:.4f}" for i, mass in enumerate(np.linspace(0.01, 0.1, count))
            ]
            path = Path(folder, "table.csv")
            path.write_text("\n".join(["name,eps_inf,eps_0,omega,mass", *rows]))
            yield timed(f"{count} rows, `{SHORT}`", path, SHORT)


def table(rows: list[dict[str, Any]]) -> str:
    lines = []
    for row in rows:
        results = row["report"]["results"]
        converged = f"{sum(result['converged'] for result in results)} of {len(results)}"
        lines.append(
            [row["case"], f"{row['seconds']:.0f}", f"{row['peak_bytes'] / 1e6:,.0f}", converged]
        )
    return markdown_table(["Materials, cold", "Process (s)", "Memory (MB)", "Converged"], lines)
