"""Running one contestant of the benchmark as a fresh process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple


class Finished(NamedTuple):
    report: dict[str, Any]
    seconds: float
    peak_bytes: int


def available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def run(command: list[str], cores: int, cache: str | None = None) -> Finished:
    """By default with an empty cache, on the first `cores` cores. `{scratch}` is a new folder."""
    chosen = available_cores()[:cores]
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        process = subprocess.Popen(
            [word.replace("{scratch}", scratch) for word in command],
            env={**os.environ, "JAX_COMPILATION_CACHE_DIR": cache or f"{scratch}/cache"},
            stdout=subprocess.PIPE,
            stderr=messages,
            preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        )
        assert process.stdout is not None
        with process.stdout:
            output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            messages.seek(0)
            sys.exit(f"{' '.join(command)} failed:\n{messages.read()[-2000:]}")
    return Finished(json.loads(output), seconds, 1024 * usage.ru_maxrss)


def python(line: str, cores: int, cache: str | None = None) -> Finished:
    return run([sys.executable, "-m", *line.split()], cores, cache)


def cold_then_warm(lines: list[str], cores: int) -> list[Finished]:
    """One after another, with one compilation cache that starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        return [python(line, cores, cache) for line in lines]
