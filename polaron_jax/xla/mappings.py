"""Linux's limit on the memory mappings of a process, past which XLA crashes.

A compiled sampler takes some five hundred of the usual 65,530, so a long-lived process that
tries many models or orders gets there.
"""

from pathlib import Path


def share_in_use() -> float:
    """Zero on a system that does not tell."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0
