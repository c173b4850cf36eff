"""XLA runs small kernels on one thread, so each core gets a share of the streams."""

import os

import jax


def shares_for_cores(streams: int, are_balanced: bool = True) -> int:
    """With several shares for each core, one that is ahead takes on more, and does not wait."""
    wanted = 4 * cores() if cores() > 1 and are_balanced else cores()
    return -(-streams // -(-streams // wanted))


def cores() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


def has_chosen_devices() -> bool:
    is_forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    return is_forced or jax.config.values["jax_num_cpu_devices"] > 0


def uses_threads() -> bool:
    """A user's own program has one CPU device, unless it has asked for a number of them."""
    is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return is_alone and cores() > 1 and not has_chosen_devices()
