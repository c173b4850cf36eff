"""What to learn from a few minutes on a GPU: whether the numbers are right, and how fast.

Each job is a process, so that one that crashes or hangs costs only itself. Its rows go into the
file as soon as it ends. This process imports no JAX, and so holds none of the GPU's memory.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from kernels.markdown import markdown_table, rounded

ROOT = Path(__file__).parent.parent
METHODS = (
    *("frequency", "clouds", "series", "population", "ritz", "cumulant"),
    *("boltzmann", "path", "dynamics", "field"),
)
PARTS = "main", "rates", *METHODS
PAPER = {"model": "blfssh", "t": 0.25, "omega": 0.8, "g": 1.0, "e0": -0.3, "p": [math.pi]}
ALLOWED_DEVIATION = 5  # standard errors, beyond any truncation

Row = dict[str, Any]


class Job(NamedTuple):
    rows: list[Row]
    fault: str | None = None


def exact_rows(name: str, **wanted: Any) -> list[Row]:
    rows = json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())
    return [row for row in rows if wanted.items() <= row.items()]


def verdict(value: float, error: float, truncation: float, exact: float, converged: bool) -> Row:
    deviation = max(abs(value - exact) - truncation, 0) / (error or math.ulp(exact))
    found = {"value": value, "error": error, "truncation": truncation, "exact": exact}
    is_right = converged and deviation <= ALLOWED_DEVIATION
    return {**found, "deviation": deviation, "converged": converged, "passed": is_right}


class Check:
    def __init__(self, args: argparse.Namespace, scratch: str) -> None:
        self.args, self.scratch = args, scratch
        self.deadline = time.monotonic() + args.seconds
        self.device = args.device
        self.budget = ["--samples", str(args.samples)] if args.samples else []

    def run(self, module: str, *flags: Any, share: float = 0.5) -> Job:
        """It may take `share` of the time that is left, and prints each row as a line of JSON."""
        seconds = share * (self.deadline - time.monotonic())
        if seconds < 1:
            return Job([], "not started: the time was up")
        variables = {"JAX_COMPILATION_CACHE_DIR": f"{self.scratch}/cache", **os.environ}
        command = [sys.executable, "-m", module, *map(str, flags)]
        try:
            done = subprocess.run(
                command, cwd=ROOT, env=variables, capture_output=True, timeout=seconds
            )
            output = done.stdout
            fault = done.stderr.decode(errors="replace")[-2000:] or f"status {done.returncode}"
            fault = fault if done.returncode else ""
        except subprocess.TimeoutExpired as late:
            output, fault = late.stdout or b"", f"stopped after {seconds:.0f} s"
        whole_lines = output.split(b"\n")[:-1]
        return Job([json.loads(x) for x in whole_lines if x.startswith(b"{")], fault or None)

    def worker(self, *flags: Any, device: str | None = None, share: float = 0.5) -> Job:
        device = device or self.device
        return self.run("kernels.gpu_jobs", *flags, "--device", device, *self.budget, share=share)

    def main_job(self) -> Iterator[Job]:
        flags = "--order", 6, "--device", self.device, "--require-device", *self.budget
        start = time.monotonic()
        job = self.run("experiments.blfssh", *flags, "--json", "--out", f"{self.scratch}/main.csv")
        rows = []
        for found in job.rows[0]["results"] if job.rows else ():
            where = {"order": 6, "tau": found["tau"]}
            exact = next(x for x in exact_rows("values", **PAPER, **where) if not x.get("sites"))
            judged = verdict(found["mean"], found["error"], 0, exact["value"], found["converged"])
            rate = found["samples"] / found["sampling_seconds"]
            rows.append({"method": found["method"], **where, **judged, "samples_per_second": rate})
        yield job._replace(rows=[x | {"whole_seconds": time.monotonic() - start} for x in rows])

    def rates(self) -> Iterator[Job]:
        """Beside a GPU a spare core is timed meanwhile; on a CPU the two would share it."""
        with ThreadPoolExecutor(1) as spare:
            for order in self.args.orders:
                flags = "rates", "--order", order
                core = spare.submit(self.worker, *flags, "--one-core", device="cpu")
                if self.device == "cpu":
                    core.result()
                job, (baseline, fault) = self.worker(*flags), core.result()
                one_core = baseline[0]["samples_per_second"] if baseline else None
                rows = [row | {"one_core_per_second": one_core} for row in job.rows]
                yield Job(rows, job.fault or fault)

    def part(self, name: str, is_last: bool) -> Iterator[Job]:
        if name in METHODS:
            job = self.worker(name, share=1 if is_last else 0.5)
            # The second row only says whether the same seed gave the same numbers.
            yield job._replace(rows=[job.rows[0] | job.rows[-1]] if job.rows else [])
        else:
            yield from self.main_job() if name == "main" else self.rates()


def table(rows: list[Row]) -> str:
    def shown(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.8g}" if name in ("value", "exact") else rounded(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    return markdown_table(names, [[shown(x, row.get(x, "")) for x in names] for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=(*PARTS, "methods"), default=PARTS, help="default: all")
    add("--device", choices=("auto", "cpu", "gpu"), default="auto")
    add("--orders", type=int, nargs="+", default=[6, 12, 20], help="of the rates")
    add("--seconds", type=float, default=465, help="for all of it (default 465)")
    add("--samples", type=int, help="for each result, in place of the default budgets")
    add("--out", type=Path, default=Path("results/gpu-check.json"), help="parts are added to it")
    args = parser.parse_args()
    asked = [x for part in args.parts for x in (METHODS if part == "methods" else [part])]
    parts = [part for part in PARTS if part in asked]
    with tempfile.TemporaryDirectory() as scratch:
        check = Check(args, scratch)
        found, fault = check.worker("machine")
        if fault:
            sys.exit(fault)
        (machine,), failed = found, []
        check.device = machine["platform"]
        print(table(found))
        record = json.loads(args.out.read_text()) if args.out.exists() else {}
        for name in parts:
            start = time.monotonic()
            rows: list[Row] = []
            faults: list[str | None] = []
            for job in check.part(name, name == parts[-1]):
                rows, faults = rows + job.rows, faults + [job.fault] * bool(job.fault)
                passed = not faults and all(row.get("passed", True) for row in rows)
                entry = {"passed": passed, "faults": faults, "seconds": time.monotonic() - start}
                # A part that got nowhere does not take the place of an earlier visit's figures.
                if rows or not record.get(name, {}).get("rows"):
                    record[name] = {**entry, "machine": machine, "rows": rows}
                    _write(args.out, record)
            failed += [name] * (not passed)
            print(f"\n{name}: {'passed' if passed else 'FAILED'}, in {entry['seconds']:.0f} s")
            print(*[table(rows)] * bool(rows), *faults, sep="\n", flush=True)
    print(f"\nwrote {args.out}")
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


def _write(path: Path, record: Row) -> None:
    """Atomically, as a kill may come at any time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record, indent=1))
    partial.replace(path)


if __name__ == "__main__":
    main()
