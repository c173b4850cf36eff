"""Whole processes, as a user waits for them, beside conventional Monte Carlo in C."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from kernels import processes
from kernels.energies import BASELINE
from kernels.markdown import markdown_table

ENERGY, CHAIN = "polaron_jax energy --model", "holstein --t 1 --omega 1"
# The module and its flags; and the baseline's arguments, with the error that it must reach.
CASES = {
    "Holstein, t = ω = g = 1, to 10⁻⁴, by the series": (
        f"{ENERGY} {CHAIN} --g 1 --rel-error 1e-4 --method series",
        "holstein 1 1 1 15",
        2.47e-4,
    ),
    "g = 2, to 10⁻⁴, by the population": (
        f"{ENERGY} {CHAIN} --g 2 --rel-error 1e-4 --method population",
        "holstein 1 1 2 20",
        4.38e-4,
    ),
    "Fröhlich, α = 1, to 10⁻³": (
        f"{ENERGY} frohlich --alpha 1 --rel-error 1e-3",
        "frohlich 1 12",
        1.02e-3,
    ),
    "Optical BLF-SSH, λ = 2, by the field": (
        f"{ENERGY} blfssh --phonons optical --t 1 --omega 3 --g 3.4641 --p 1.2 --method field",
        None,
        0,
    ),
    "Spectrum, Holstein, g = 1, η = 0.1": (
        f"polaron_jax spectrum --model {CHAIN} --g 1 --eta 0.1",
        None,
        0,
    ),
    "Mobility, α = 1, T = 1": (
        "polaron_jax mobility --model frohlich --alpha 1 --temperature 1",
        None,
        0,
    ),
}
BASELINE_SECONDS = 4
STARTS = {
    "Importing JAX": "import jax",
    "`--help`": "from polaron_jax.cli.main import main; main(['energy', '--help'])",
}
QUIETLY = "with contextlib.redirect_stdout(io.StringIO()): "


def measure(seeds: int, device: str) -> Iterator[dict[str, Any]]:
    cores = min(2, len(processes.available_cores()))
    for case, code in STARTS.items():
        script = f"import atexit; atexit.register(print, 0)\nimport io, contextlib\n{QUIETLY}{code}"
        times = [processes.run([sys.executable, "-c", script], cores).seconds for _ in range(seeds)]
        yield {"case": case, "cold": None, "warm": np.median(times), "baseline": None}
    for case, (line, arguments, error) in CASES.items():
        lines = [f"{line} --device {device} --json --seed {seed}" for seed in range(seeds + 1)]
        cold, *warm = (finished.seconds for finished in processes.cold_then_warm(lines, cores))
        theirs = None
        if arguments:  # its error falls as the root of the time, and each core runs its own chain
            found = processes.run([BASELINE, *arguments.split(), str(BASELINE_SECONDS)], 1).report
            theirs = 1 / (found["efficiency"] * error**2 * cores)
        yield {"case": case, "cold": cold, "warm": np.median(warm), "baseline": theirs}


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        [
            row["case"],
            *("" if row[n] is None else f"{row[n]:.1f}" for n in ("cold", "warm", "baseline")),
        ]
        for row in rows
    ]
    return markdown_table(["Whole process (s)", "Cold", "Warm cache", "Conventional C"], lines)
