"""Finding the other processes of a run, from flags, Slurm or Open MPI, and joining them."""

import argparse
import os
import re
import sys
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import jax

from polaron_jax.checks import InputError
from polaron_jax.sampling.base import STREAMS

_HEARTBEAT_SECONDS = 30
_PATIENCE_SECONDS = 300
_FIRST_PORT, _PORTS = 61440, 4096  # the range that JAX uses for Slurm
# A launcher's variables for the number of processes, this one's rank, and its rank on its host.
_LAUNCHERS = {
    "Open MPI": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    "Slurm": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
}


class Peers(NamedTuple):
    coordinator: str | None  # None where JAX finds it
    count: int  # type: ignore[assignment]
    rank: int
    local_devices: list[int] | None
    launcher: str | None


def find_peers(args: argparse.Namespace, variables: Mapping[str, str]) -> Peers | None:
    flags = args.coordinator, args.processes, args.process_id
    if args.alone:
        if flags != (None, None, None):
            raise InputError("--alone excludes --coordinator, --processes and --process-id")
        return None
    if args.coordinator and not args.coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not {args.coordinator!r}")
    launcher = next((name for name, (size, *_) in _LAUNCHERS.items() if size in variables), None)
    if launcher and flags[1:] == (None, None):
        count, rank, local = (int(variables.get(name, 0)) for name in _LAUNCHERS[launcher])
        if count == 1:
            return None
        coordinator = args.coordinator or _coordinator_of(launcher, variables)
        return _checked(Peers(coordinator, count, rank, args.local_devices or [local], launcher))
    if flags == (None, None, None):
        return None
    if None in flags:
        raise InputError("--coordinator, --processes and --process-id must be given together")
    peers = _checked(Peers(*flags, args.local_devices, None))
    return peers if peers.count > 1 else None


def _checked(peers: Peers) -> Peers:
    if not 1 <= peers.count <= STREAMS:
        raise InputError(f"--processes must be from 1 to {STREAMS}, not {peers.count}")
    if not 0 <= peers.rank < peers.count:
        raise InputError(f"--process-id must be from 0 to {peers.count - 1}")
    return peers


def _coordinator_of(launcher: str, variables: Mapping[str, str]) -> str | None:
    """JAX knows Slurm and Open MPI 4. Version 5 names its job as prterun-HOST-PID@NUMBER."""
    if launcher == "Slurm" or "OMPI_MCA_orte_hnp_uri" in variables:
        return None
    job = variables.get("PMIX_NAMESPACE", "")
    port = variables.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + zlib.crc32(job.encode()) % _PORTS
    if variables.get("OMPI_COMM_WORLD_LOCAL_SIZE") == variables["OMPI_COMM_WORLD_SIZE"]:
        return f"127.0.0.1:{port}"
    if launched_on := re.fullmatch(r"[^-]+-(.+)-\d+@\d+", job):
        return f"{launched_on[1]}:{port}"
    raise InputError(
        "Open MPI does not say where rank 0 runs; give --coordinator HOST:PORT, or --alone"
    )


def join(peers: Peers) -> None:
    advice = f". To run without the other tasks of {peers.launcher}, give --alone"
    print(
        f"process {peers.rank} of {peers.count}: waiting up to {_PATIENCE_SECONDS} s for the "
        f"others to start the same command{advice if peers.launcher else ''}",
        file=sys.stderr,
        flush=True,
    )
    # The collective libraries write to descriptor 1, which must carry the results alone.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    jax.config.update("jax_enable_preemption_service", False)  # SIGTERM is ours to handle
    # GPUs share the work of compiling, so one that misses a cache would wait for one that hits it.
    jax.config.update("jax_enable_compilation_cache", False)
    local = peers.coordinator and peers.coordinator.startswith(("localhost:", "127."))
    jax.distributed.initialize(
        peers.coordinator,
        peers.count,
        peers.rank,
        peers.local_devices,
        cluster_detection_method="deactivate" if peers.coordinator else None,
        initialization_timeout=_PATIENCE_SECONDS,
        coordinator_bind_address=peers.coordinator if local else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
