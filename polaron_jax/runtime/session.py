"""What surrounds the runs of one call or command: its checkpoint, progress and signals."""

import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax

from polaron_jax.runtime.checkpoint import Checkpoint, runs_in
from polaron_jax.runtime.devices import require_agreement
from polaron_jax.runtime.migration import Finished
from polaron_jax.runtime.progress import Progress

CHECKPOINT_SECONDS = 5.0


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run. `result` is what the current call had by then, if anything."""

    def __init__(self, result: Any = None) -> None:
        self.result = result


@dataclass
class Session:
    checkpoint: Checkpoint | None
    progress: bool
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    signal: int = 0  # the one that asked us to stop
    runs: int = 0
    calls: int = 0
    finished_runs: int = 0  # of its checkpoint, which have been handed out
    scope: str = ""
    is_idle: bool = False  # whether it does work that a signal may simply end
    subject: str = ""  # precedes the label of its progress

    def enter(self, stage: str) -> None:
        """Counts the runs of a stage by themselves, since a new budget may skip another stage."""
        self.scope, self.runs = f"call{self.calls}-{stage}-", 0

    @property
    def stages(self) -> list[str]:
        """Those of this call that its checkpoint has runs of."""
        return _stages(self.checkpoint.runs if self.checkpoint else (), self.calls)

    @property
    def finished(self) -> Finished | None:
        """What the next run adds to."""
        return self.checkpoint.finished_run(self.finished_runs) if self.checkpoint else None

    def next_finished(self) -> Finished | None:
        finished = self.finished
        self.finished_runs += 1
        return finished

    def next_run(self) -> str:
        """Runs start in the same order every time, so their number names them."""
        self.runs += 1
        return self._run_name(self.runs)

    def _run_name(self, number: int) -> str:
        return f"{self.scope}run{number}"

    @property
    def resumes_next_run(self) -> bool:
        return self.checkpoint is not None and self._run_name(self.runs + 1) in self.checkpoint.runs

    @contextmanager
    def idling(self) -> Iterator[None]:
        """Around work that saves nothing. Several processes must stop together, and so wait."""
        was_idle, self.is_idle = self.is_idle, jax.process_count() == 1
        try:
            yield
        finally:
            self.is_idle = was_idle

    @contextmanager
    def stage(self, label: str) -> Iterator[Progress]:
        """Names work that belongs to no run."""
        with Progress(self.subject + label, self.progress) as progress, self.idling():
            yield progress

    def recall(self, name: str, default: Any = None) -> Any:
        """A choice that this call made before it was stopped."""
        notes = self.checkpoint.notes if self.checkpoint else {}
        return notes.get(f"call{self.calls}-{name}", default)

    def note(self, name: str, value: Any) -> None:
        if self.checkpoint:
            self.checkpoint.notes[f"call{self.calls}-{name}"] = value


_active: ContextVar[Session | None] = ContextVar("session", default=None)


def current_session(progress: bool = False) -> Session:
    """The command's, or one without a checkpoint."""
    return _active.get() or Session(None, progress)


def interruptible() -> AbstractContextManager[None]:
    return current_session().idling()


def is_signalled() -> bool:
    return bool(current_session().signal)


def stages_begun(checkpoint: str | os.PathLike[str] | None) -> list[str]:
    """`Session.stages` of the call that is about to start, for choosing its method."""
    if (outer := _active.get()) is not None:
        return _stages(outer.checkpoint.runs if outer.checkpoint else (), outer.calls + 1)
    return _stages(runs_in(checkpoint), 0) if checkpoint else []


def _stages(runs: Iterable[str], call: int) -> list[str]:
    return [name.split("-")[1] for name in runs if name.startswith(f"call{call}-")]


@contextmanager
def activate(session: Session, *, catch_signals: bool = False) -> Iterator[Session]:
    """Library calls inside use `session`. A first signal stops them cleanly, a second at once."""
    previous: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def request_stop(number: int, _: Any) -> None:
        session.signal = number
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if session.is_idle:
            raise Interrupted

    if catch_signals and threading.current_thread() is threading.main_thread():
        previous = {n: signal.signal(n, request_stop) for n in (signal.SIGINT, signal.SIGTERM)}
    token = _active.set(session)
    try:
        yield session
    finally:
        _active.reset(token)
        restore()


@contextmanager
def library_session(
    checkpoint: str | os.PathLike[str] | None, request: dict[str, Any], progress: bool
) -> Iterator[Session]:
    """The command's session if there is one; else one for this call."""
    if (outer := _active.get()) is not None:
        outer.calls += 1
        yield outer
        return
    require_agreement(request)
    session = Session(None if checkpoint is None else Checkpoint(checkpoint, request), progress)
    try:
        with activate(session, catch_signals=checkpoint is not None):
            yield session
    finally:
        if session.signal:  # the state is saved, so the signal may now do what it would have done
            signal.raise_signal(session.signal)
