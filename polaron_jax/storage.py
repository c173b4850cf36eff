"""Writing files so that a crash or a full disk never costs the earlier contents."""

import glob
import os
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from polaron_jax.checks import InputError

_ABANDONED_SECONDS = 600


def check_writable(path: Path, argument: str, *, overwrite: bool = False) -> None:
    """Fail now, rather than after the run."""
    if path.exists() and not path.is_file():
        raise InputError(f"{argument}: {path} is a folder or a device, not a file")
    if path.exists() and not overwrite:
        raise InputError(f"{argument}: {path} already exists; choose another name, or overwrite it")
    try:
        # Missing folders are made only when there is something to put in them.
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(f"{argument}: cannot write {path}: {error.strerror}") from error


def replace_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    path = path.resolve()  # keeps a symbolic link
    # Another process, on any host, may be writing the same file.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        _remove_abandoned(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(path: Path) -> None:
    """What writers that were killed have left behind."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        with suppress(OSError):
            if partial.stat().st_mtime < path.stat().st_mtime - _ABANDONED_SECONDS:
                partial.unlink()


def write_text(path: Path, text: str) -> None:
    replace_atomically(path, lambda file: file.write(text.encode()))
