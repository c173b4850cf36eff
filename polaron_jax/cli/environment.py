"""Setting JAX up for a command: devices, precision, hosts and the compilation cache."""

import argparse
import contextlib
import gc
import hashlib
import os
import platform
import sys
import tempfile
from pathlib import Path

import jax

from polaron_jax.checks import InputError
from polaron_jax.sampling.base import STREAMS

_HEARTBEAT_SECONDS = 30
_NO_GPU = (
    'JAX finds no GPU. For an NVIDIA GPU, install the CUDA build: pip install ".[cuda]" in the '
    'project\'s folder, or pip install "jax[cuda13]"'
)


def configure(args: argparse.Namespace) -> None:
    processes = _processes(args)
    jax.config.update("jax_enable_x64", args.precision == 64)
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    # Tracing makes many small objects and source locations, which cost seconds of set-up.
    gc.set_threshold(200_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    use_all_cores(processes)
    keep_compilations()
    if processes > 1:
        _join_processes(args)
    if args.device == "gpu" or (args.device == "auto" and args.require_device):
        if jax.default_backend() == "gpu":
            return
        if args.require_device:
            raise InputError(f"--device {args.device} with --require-device: {_NO_GPU}")
        print(
            f"{_NO_GPU}.\nRunning on the {jax.default_backend().upper()} instead.", file=sys.stderr
        )


def use_all_cores(processes: int = 1) -> None:
    """XLA runs small kernels on one thread, so the cores become devices.

    With several devices for each, a core that is ahead takes on more, and does not wait.
    """
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if forced or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = found or 1
    streams = max(STREAMS // processes, 1)
    wanted = 4 * cores if cores > 1 and processes == 1 else cores
    each = -(-streams // wanted)
    with contextlib.suppress(RuntimeError):  # a caller has started the backend, and so has chosen
        jax.config.update("jax_num_cpu_devices", -(-streams // each))


def keep_compilations() -> None:
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "polaron-jax" / _processor()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # without a cache, a run only starts more slowly
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))


def _processor() -> str:
    """A cluster's nodes may share a home folder, but not an instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"


def _processes(args: argparse.Namespace) -> int:
    flags = args.coordinator, args.processes, args.process_id
    if flags == (None, None, None):
        launched = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("SLURM_STEP_NUM_TASKS")
        return int(launched or 1)
    if None in flags:
        raise InputError("--coordinator, --processes and --process-id must be given together")
    if not 1 <= args.processes <= STREAMS:
        raise InputError(f"--processes must be from 1 to {STREAMS}, not {args.processes}")
    if not 0 <= args.process_id < args.processes:
        raise InputError(f"--process-id must be from 0 to {args.processes - 1}")
    if not args.coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not {args.coordinator!r}")
    return args.processes


def _join_processes(args: argparse.Namespace) -> None:
    # The collective libraries write to descriptor 1, which must carry the results alone.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    jax.config.update("jax_enable_preemption_service", False)  # SIGTERM is ours to handle
    local = args.coordinator and args.coordinator.startswith(("localhost:", "127."))
    jax.distributed.initialize(
        args.coordinator,
        args.processes,
        args.process_id,
        coordinator_bind_address=args.coordinator if local else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
