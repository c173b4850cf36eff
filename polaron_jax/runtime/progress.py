"""Progress on standard error: a bar on a terminal, and in a log a line now and then.

Stages nest, and the innermost is shown. A thread keeps its clock going while the work is silent.
"""

import sys
import threading
import time
from typing import Any, ClassVar, Self

import jax
from tqdm import tqdm

LOG_SECONDS, _TICK_SECONDS = 30.0, 0.5


class Progress:
    _last_line: ClassVar[float | None] = None  # shared, since a job has many short runs
    _stages: ClassVar[list["Progress"]] = []
    _bar: ClassVar[Any] = None

    def __init__(self, label: str, wanted: bool, note: str = "") -> None:
        self.label, self.is_shown = label, wanted and jax.process_index() == 0
        self.fraction: float | None = None  # of a stage whose length is not known
        self.note, self.started, self.ended = note, time.monotonic(), threading.Event()

    def __enter__(self) -> Self:
        if self.is_shown:
            self._stages.append(self)
            if len(self._stages) == 1:
                is_log = not sys.stderr.isatty()
                Progress._bar = tqdm(bar_format="{desc}", leave=False, disable=is_log)
                self.ticker = threading.Thread(target=self._tick, daemon=True)
                self.ticker.start()
            self._draw()
        return self

    def __exit__(self, *_: Any) -> None:
        if self.is_shown:
            if len(self._stages) == 1:
                self.ended.set()
                self.ticker.join()
                self._bar.close()
            self._stages.remove(self)

    def show(self, fraction: float | None, note: str) -> None:
        self.fraction, self.note = fraction and min(fraction, 1), note

    def _tick(self) -> None:
        while not self.ended.wait(_TICK_SECONDS):
            self._stages[-1]._draw()

    def _draw(self) -> None:
        now, share = time.monotonic(), self.fraction
        parts = [f"{share:.0%}" if share is not None else "", self.note]
        parts.append(f"{now - self.started:.0f} s")
        text = f"{self.label}: {', '.join(filter(None, parts))}"
        if not self._bar.disable:
            bar = "" if share is None else f" |{'█' * round(20 * share):20}|"
            self._bar.set_description_str(text + bar)
        elif Progress._last_line is None or now - Progress._last_line >= LOG_SECONDS:
            Progress._last_line = now
            print(text, file=sys.stderr, flush=True)
