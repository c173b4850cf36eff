"""One core against two, in short turns, since a shared machine's speed drifts within seconds.

The same samples give the same error on any number of cores, so efficiency goes as their rate.
Two separate one-core runs at once show how much the machine itself has to give.
"""

import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from kernels.markdown import markdown_table
from kernels.processes import available_cores

METHODS = ("grouped", "integrated")
SAMPLES = 2**22
TURNS = 9


def serve() -> None:
    """For each method named on standard input, sample it and print the seconds."""
    import polaron_jax as pj
    from kernels.blocks import PAPER
    from polaron_jax.cli.environment import use_all_cores

    use_all_cores()
    for method in map(str.strip, sys.stdin):
        result = pj.sigma_tau(0, PAPER, math.pi, 25.0, 6, method, SAMPLES)
        print(result.sampling_seconds, flush=True)


def _start(cores: list[int]) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-m", "kernels.scaling"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )


def _rate(method: str, *workers: Any) -> float:
    for worker in workers:
        print(method, file=worker.stdin, flush=True)
    return sum(SAMPLES / float(worker.stdout.readline()) for worker in workers)


def measure() -> Iterator[dict[str, Any]]:
    a, b = available_cores()[:2]
    with ExitStack() as stack:
        first, second, both = (stack.enter_context(_start(cores)) for cores in ([a], [b], [a, b]))
        for method in METHODS:
            _rate(method, first, second, both)  # compiles
            turns = ((first,), (both,), (first, second))
            one, two, apart = np.array(
                [[_rate(method, *workers) for workers in turns] for _ in range(TURNS)]
            ).T
            yield {"method": method, "two": list(two / one), "apart": list(apart / one)}


def table(rows: list[dict[str, Any]]) -> str:
    def spread(ratios: list[float]) -> str:
        return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"

    heading = "Method", "Two cores over one", "Two separate runs over one"
    return markdown_table(
        heading, [[r["method"], spread(r["two"]), spread(r["apart"])] for r in rows]
    )


if __name__ == "__main__":  # as one of the workers of `measure`
    serve()
