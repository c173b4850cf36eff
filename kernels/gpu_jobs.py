"""The jobs of `kernels.gpu_check`. Each prints its rows as lines of JSON, as it finds them."""

import argparse
import json
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from kernels.gpu_check import METHODS, Row, verdict
from polaron_jax.cli import packages

_RATE_SECONDS = 1.0
_BATCHES = 1, 1 / 4, 4  # over the default; in the order of their worth


def machine() -> Iterator[Row]:
    import jax

    device = jax.devices()[0]
    yield {
        "platform": jax.default_backend(),
        "device": device.device_kind,
        "devices": jax.device_count(),
        "cores": len(os.sched_getaffinity(0)),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "date": time.strftime("%Y-%m-%d"),
    }


def rates(order: int, is_baseline: bool, samples: int | None) -> Iterator[Row]:
    """Of Σ(τ) in the paper's case, through the driver, so that the host's share counts."""
    import numpy as np

    from kernels.blocks import PAPER
    from kernels.hlo import kernels_of_a_round
    from kernels.roofline import measured_peaks
    from polaron_jax.checks import InputError
    from polaron_jax.observables.sigma import first_time_run
    from polaron_jax.runtime.budget import Budget
    from polaron_jax.runtime.driver import Run
    from polaron_jax.runtime.stopping import Goal

    class Untrained(Run):
        """Training changes no rate, and at order 20 it would take most of the time."""

        def _warm_up(self, tuning: Any, training: int) -> Any:
            return tuning

    def run_with(chains: int | None) -> Run:
        run = first_time_run(PAPER, np.pi, 5.0, order, "integrated", chains, Budget(seconds=1))
        return Untrained(run.sampler, run.task, run.session, "")

    default, runs = run_with(None).sampler.samples_per_round, []
    for factor in _BATCHES[: 1 if is_baseline else None]:
        with suppress(InputError):  # the batch does not fit
            runs.append(run_with(int(factor * default)))
    programs = [run.compile().programs for run in runs]  # all at once
    blocks = [[program.result() for program in each][0] for each in programs]
    peaks = None if is_baseline else measured_peaks()
    for run, block in zip(runs, blocks, strict=True):
        run.finish(Budget(), Goal(1))  # which loads the kernels
        outcome = run.finish(Budget(samples) if samples else Budget(seconds=_RATE_SECONDS), Goal(1))
        rate = outcome.samples / outcome.sampling_seconds
        row: Row = {
            "order": order,
            "chains": run.sampler.samples_per_round,
            "is_default": run.sampler.samples_per_round == default,
        }
        row["samples_per_second"] = rate
        try:
            if peaks:
                kernels = kernels_of_a_round(block.as_text(), 1)
                row["roofline_per_second"] = run.sampler.samples_per_round / peaks.seconds(kernels)
                row["share_of_roofline"] = rate / row["roofline_per_second"]
        except (ValueError, LookupError) as error:  # a new XLA's text must not cost the rate
            row["no_roofline"] = repr(error)
        yield row


def method(name: str, samples: int | None) -> Iterator[Row]:
    from kernels.exact_cases import CASES

    start = time.perf_counter()
    result, *numbers = CASES[name](samples)
    value, error, truncation, exact = map(float, numbers)
    row = verdict(value, error, truncation, exact, bool(result.converged))
    rate = float(result.samples / result.sampling_seconds) if result.samples else 0.0
    yield {**row, "samples_per_second": rate, "whole_seconds": time.perf_counter() - start}
    repeats = float(CASES[name](samples).value) == value
    yield {"repeats": bool(repeats), "passed": bool(row["passed"] and repeats)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("machine", "rates", *METHODS))
    parser.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto")
    parser.add_argument("--order", type=int, default=6)
    parser.add_argument("--samples", type=int)
    parser.add_argument("--one-core", action="store_true")
    args = parser.parse_args()
    if args.one_core:  # before JAX starts its threads
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    if lacking := packages.missing(packages.FOR_SAMPLING + packages.FOR_FIGURES):
        sys.exit(lacking)
    import jax

    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if args.device == "gpu" and jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU")
    if args.job == "machine":
        rows = machine()
    elif args.job == "rates":
        rows = rates(args.order, args.one_core, args.samples)
    else:
        rows = method(args.job, args.samples)
    for row in rows:
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
