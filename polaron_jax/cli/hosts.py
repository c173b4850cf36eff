"""Finding the other processes of a run, from flags or a launcher, and joining them."""

import argparse
import os
import re
import sys
from importlib.util import find_spec
from typing import NamedTuple

import jax

from polaron_jax.checks import InputError
from polaron_jax.cli import launchers
from polaron_jax.cli.launchers import Launch, Variables
from polaron_jax.sampling.base import STREAMS

_HEARTBEAT_SECONDS = 30
_PATIENCE_SECONDS = 300


class Peers(NamedTuple):
    coordinator: str | None  # None where JAX finds it
    count: int | None  # type: ignore[assignment]
    rank: int
    local_devices: list[int] | None
    launcher: str | None = None
    detection: str = "deactivate"  # how JAX is to find what is None here


def chosen_gpus(args: argparse.Namespace, variables: Variables) -> list[int] | None:
    """JAX reads its variable only in a run of several processes."""
    listed = variables.get("JAX_LOCAL_DEVICE_IDS", "")
    if args.local_devices or not listed:
        return args.local_devices
    if not re.fullmatch(r" *\d+ *(, *\d+ *)*", listed):
        raise InputError(f"JAX_LOCAL_DEVICE_IDS must be numbers as in 0,1, not {listed!r}")
    return [int(number) for number in listed.split(",")]


def find_peers(args: argparse.Namespace, variables: Variables) -> Peers | None:
    place = args.processes, args.process_id
    if args.alone:
        if args.coordinator or place != (None, None):
            raise InputError("--alone excludes --coordinator, --processes and --process-id")
        return None
    coordinator = args.coordinator or variables.get("JAX_COORDINATOR_ADDRESS")
    if coordinator and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    launch, gpus = launchers.launch_of(variables), chosen_gpus(args, variables)
    if launch and place == (None, None):
        peers = _launched(launch, coordinator, variables)
        peers = peers._replace(local_devices=gpus or launchers.own_gpus(launch, variables))
    elif not args.coordinator and place == (None, None):
        return None
    elif not coordinator or None in place:
        raise InputError("--coordinator, --processes and --process-id must be given together")
    else:
        peers = Peers(coordinator, *place, gpus)
    if peers.count is not None and not 1 <= peers.count <= STREAMS:
        raise InputError(f"--processes must be from 1 to {STREAMS}, not {peers.count}")
    if peers.count is not None and not 0 <= peers.rank < peers.count:
        raise InputError(f"--process-id must be from 0 to {peers.count - 1}")
    return None if peers.count == 1 else peers


def _launched(launch: Launch, coordinator: str | None, variables: Variables) -> Peers:
    peers = Peers(coordinator, launch.count, launch.rank, None, launch.launcher)
    if launch.count == 1 or (coordinator and launch.count):
        return peers
    if detection := launchers.detection_by_jax(launch, variables):
        return peers._replace(detection=detection)
    if launch.launcher == "Open MPI" and (found := launchers.open_mpi_5_coordinator(variables)):
        return peers._replace(coordinator=found)
    if find_spec("mpi4py"):
        return peers._replace(detection="mpi4py")
    if launch.count is None and launch.rank == 0:  # if there are others, they say so
        return peers._replace(count=1)
    flags = "--coordinator HOST:PORT" + ", --processes and --process-id" * (launch.count is None)
    raise InputError(
        f"this is rank {launch.rank} under {launch.launcher}, which does not say where rank 0 "
        f"runs. Install mpi4py, or give {flags}; or --alone for runs that are independent"
    )


def join(peers: Peers) -> None:
    advice = f". To run without the other tasks of {peers.launcher}, give --alone"
    print(
        f"process {peers.rank} of {peers.count or 'several'}: waiting up to {_PATIENCE_SECONDS} s "
        f"for the others to start the same command{advice if peers.launcher else ''}",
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
    # Left to count them itself, an mpi4py that was built for another MPI shows by finding no one.
    count, rank = (None, None) if peers.detection == "mpi4py" else (peers.count, peers.rank)
    jax.distributed.initialize(
        peers.coordinator,
        count,
        rank,
        peers.local_devices,
        cluster_detection_method=peers.detection,
        initialization_timeout=_PATIENCE_SECONDS,
        coordinator_bind_address=peers.coordinator if local else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    if jax.process_count() < (peers.count or peers.rank + 1):
        raise InputError(
            f"mpi4py does not find the other ranks of {peers.launcher}, so it may belong to "
            "another MPI. Give --coordinator HOST:PORT"
        )
