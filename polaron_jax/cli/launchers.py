"""What a launcher's variables say of this process: its rank, its peers and its GPUs.

JAX can find the coordinator under Slurm and Open MPI 4, and through mpi4py under any MPI. But it
cannot tell whether there are several processes without joining them, and it always takes the GPU
with the number of the local rank, which does not exist where the launcher has dealt the GPUs out.
"""

import re
import zlib
from collections.abc import Mapping
from typing import NamedTuple

Variables = Mapping[str, str]

_FIRST_PORT, _PORTS = 61440, 4096  # the range that JAX uses for Slurm


class Launcher(NamedTuple):
    name: str
    sign: str  # the variable that gives it away
    size: str  # and those that hold the number of processes, the rank, and the rank on this host
    rank: str
    local_rank: str


# An MPI inside a Slurm job starts its own helpers as a step, so it comes first. And Slurm sets
# PMI's variables for its own tasks, so those come last.
_LAUNCHERS = (
    Launcher(
        "Open MPI", "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK",
    ),
    Launcher("MPICH", "MPI_LOCALRANKID", "PMI_SIZE", "PMI_RANK", "MPI_LOCALRANKID"),
    Launcher(
        "Slurm", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"
    ),
    Launcher("PALS", "PALS_RANKID", "PMI_SIZE", "PALS_RANKID", "PALS_LOCAL_RANKID"),
    Launcher("an MPI", "PMI_RANK", "PMI_SIZE", "PMI_RANK", "PMI_LOCAL_RANK"),
    Launcher("an MPI", "PMIX_RANK", "PMI_SIZE", "PMIX_RANK", "PMI_LOCAL_RANK"),
)  # fmt: skip


class Launch(NamedTuple):
    launcher: str
    count: int | None  # type: ignore[assignment]  # None where the launcher does not tell
    rank: int
    local_rank: int | None


def launch_of(variables: Variables) -> Launch | None:
    for name, sign, *names in _LAUNCHERS:
        if sign in variables:
            count, rank, local = (int(variables[x]) if x in variables else None for x in names)
            return Launch(name, count, rank or 0, local)
    return None


def own_gpus(launch: Launch, variables: Variables) -> list[int] | None:
    """Counted among the visible ones, which may be the node's or this task's alone."""
    if launch.local_rank is None:
        return None
    # As in "2", "a100:2" and "cpu=4,gres/gpu=2".
    asked = re.search(r"(\d+)$", variables.get("SLURM_GPUS_PER_TASK", "")) or re.search(
        r"gpu[^,]*[:=](\d+)(,|$)", variables.get("SLURM_TRES_PER_TASK", "")
    )
    each = int(asked[1]) if asked and launch.launcher == "Slurm" else 0
    visible = len(re.findall("[^,]+", variables.get("CUDA_VISIBLE_DEVICES", ""))) or each
    if not visible:
        return [launch.local_rank]
    each = each or 1
    return sorted({(launch.local_rank * each + i) % visible for i in range(each)})


def detection_by_jax(launch: Launch, variables: Variables) -> str | None:
    """JAX's name for the launcher, if its variables are enough for JAX to find rank 0."""
    if launch.launcher == "Open MPI" and "OMPI_MCA_orte_hnp_uri" in variables:
        return "ompi"
    return "slurm" if launch.launcher == "Slurm" else None


def open_mpi_5_coordinator(variables: Variables) -> str | None:
    """It names its job as prterun-HOST-PID@NUMBER. JAX would need mpi4py for it."""
    job = variables.get("PMIX_NAMESPACE", "")
    port = variables.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + zlib.crc32(job.encode()) % _PORTS
    if variables.get("OMPI_COMM_WORLD_LOCAL_SIZE") == variables["OMPI_COMM_WORLD_SIZE"]:
        return f"127.0.0.1:{port}"
    launched_on = re.fullmatch(r"[^-]+-(.+)-\d+@\d+", job)
    return f"{launched_on[1]}:{port}" if launched_on else None
