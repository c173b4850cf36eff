"""The cache of compiled programs on disk."""

import hashlib
import os
import platform
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import jax

DAMAGED_ENTRY = "Error reading persistent compilation cache entry"  # how JAX's warning begins


def keep_compilations() -> None:
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "polaron-jax" / processor()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # without a cache, a run only starts more slowly
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))


def processor() -> str:
    """A cluster's nodes may share a home folder, but not an instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"


def remove_damaged_entries(warning: str) -> None:
    """JAX never overwrites an entry, so one that a kill has cut short would stay for ever.

    Its warning names only the program, so all of that program's entries go.
    """
    folder, program = jax.config.values["jax_compilation_cache_dir"], re.search("'(.+?)'", warning)
    for entry in Path(folder).glob(f"{program[1]}-*-cache") if program else ():
        with suppress(OSError):
            entry.unlink()
