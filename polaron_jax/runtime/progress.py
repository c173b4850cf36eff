"""Progress on standard error: a bar on a terminal, and in a log a line now and then."""

import sys
import time
from typing import Any, ClassVar, Self

import jax
from tqdm import tqdm

LOG_SECONDS = 30.0


class Progress:
    _last_line: ClassVar[float | None] = None  # shared, since a job has many short runs

    def __init__(self, label: str, wanted: bool) -> None:
        self.label, wanted = label, wanted and jax.process_index() == 0
        self.in_lines = wanted and not sys.stderr.isatty()
        self.bar = tqdm(
            desc=label,
            total=1.0,
            bar_format="{desc} {percentage:3.0f}%|{bar:20}|{postfix}",
            postfix="compiling",
            leave=False,
            mininterval=0.5,
            miniters=0,
            disable=not wanted or self.in_lines,
        )

    def __enter__(self) -> Self:
        self.show(0, "compiling")
        return self

    def __exit__(self, *_: Any) -> None:
        self.bar.close()

    def show(self, fraction: float, note: str) -> None:
        fraction, now = min(fraction, 1), time.monotonic()
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(fraction - self.bar.n)
        due = Progress._last_line is None or now - Progress._last_line >= LOG_SECONDS
        if self.in_lines and due:
            Progress._last_line = now
            print(f"{self.label}: {fraction:.0%}, {note}", file=sys.stderr, flush=True)
