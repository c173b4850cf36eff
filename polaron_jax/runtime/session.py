"""What surrounds the runs of one call or command: its checkpoint, progress and signals."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax

from polaron_jax.runtime.checkpoint import Checkpoint, format_of
from polaron_jax.runtime.devices import require_agreement
from polaron_jax.runtime.formats import Features, features_of
from polaron_jax.runtime.progress import Progress

CHECKPOINT_SECONDS = 5.0
_TRIES_CLOUDS = "tries-clouds"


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
    scope: str = ""
    is_idle: bool = False  # whether it does work that a signal may simply end
    subject: str = ""  # precedes the label of its progress

    @property
    def features(self) -> Features:
        return features_of(self.checkpoint.format if self.checkpoint else None)

    def enter(self, stage: str) -> None:
        """Counts the runs of a stage by themselves, since a new budget may skip another stage."""
        if self.features.several_methods:
            self.scope, self.runs = f"call{self.calls}-{stage}-", 0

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

    def admit_clouds(self) -> bool:
        """Unless the next call has sampled before, or the job began with sampling for all."""
        if self.checkpoint is None:
            return True
        if not self.checkpoint.runs:
            self.checkpoint.notes[_TRIES_CLOUDS] = True
        has_sampled = any(x.startswith(f"call{self.calls + 1}-") for x in self.checkpoint.runs)
        return _TRIES_CLOUDS in self.checkpoint.notes and not has_sampled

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


def features_for(checkpoint: str | os.PathLike[str] | None) -> Features:
    """`Session.features`, for what must be settled before the session starts."""
    if (outer := _active.get()) is not None:
        return outer.features
    return features_of(None if checkpoint is None else format_of(checkpoint))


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
