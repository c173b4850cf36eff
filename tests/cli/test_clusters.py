"""What launchers and their processes do, with CPU processes on this machine."""

import argparse
import socket

import pytest

import polaron_jax as pj
from polaron_jax.cli.hosts import find_peers
from polaron_jax.methods.population.sampler import choose_population
from polaron_jax.sampling.batches import Accelerator, Batch

SIGMA = "polaron_jax sigma --model holstein --t 1 --omega 1 --order 2 --tau 2 --samples 1 --json"
SLURM = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1"}
OPEN_MPI_5 = {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_NAMESPACE": "prterun-node-a1-4321@1"}


def peers(variables, **flags):
    unset = dict.fromkeys(["coordinator", "processes", "process_id", "local_devices", "alone"])
    return find_peers(argparse.Namespace(**unset | flags), variables)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_launchers_are_read():
    assert peers(SLURM) == (None, 4, 3, [1], "Slurm", "slurm")
    assert peers(SLURM, alone=True) is None and peers({"SLURM_NTASKS": "4"}) is None
    assert peers(OPEN_MPI_5).coordinator.startswith("node-a1:6")
    given = {"coordinator": "a:1", "processes": 2, "process_id": 1, "local_devices": [2, 3]}
    assert peers({}, **given).local_devices == [2, 3]


@pytest.mark.parametrize(
    "variables, gpus",
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "a100:2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_TRES_PER_TASK": "gres/gpu=2,cpu=8"}, [2, 3]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3", "JAX_LOCAL_DEVICE_IDS": "0,3"}, [0, 3]),
    ],
)
def test_a_task_takes_gpus_that_exist(variables, gpus):
    assert peers(SLURM | variables).local_devices == gpus


@pytest.mark.parametrize(
    "variables",
    [
        {**SLURM, "PMI_SIZE": "2", "PMI_RANK": "1", "MPI_LOCALRANKID": "1"},
        {"PMI_SIZE": "2", "PMI_RANK": "1"},
        {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"},
        {"PALS_RANKID": "1"},
        {"PMIX_RANK": "1"},
    ],
)
def test_no_rank_repeats_the_whole_run_unasked(variables, monkeypatch):
    monkeypatch.setattr("polaron_jax.cli.hosts.find_spec", lambda name: None)
    with pytest.raises(pj.InputError, match="rank 1 .* mpi4py, or give --coordinator"):
        peers(variables)
    assert peers(variables, alone=True) is None
    monkeypatch.setattr("polaron_jax.cli.hosts.find_spec", lambda name: True)
    assert peers(variables).detection == "mpi4py"


def test_the_batch_follows_the_number_of_devices():
    one, eight = (choose_population(16, Batch(device=Accelerator(60 << 30, n))) for n in (1, 8))
    assert eight.lanes == 8 * one.lanes


def test_different_processes_are_refused_under_open_mpi_5(launch):
    shared = {**OPEN_MPI_5, "OMPI_COMM_WORLD_LOCAL_SIZE": "2", "JAX_COORDINATOR_PORT": free_port()}
    flags = "--g 1", "--g 2 --seed 1 --precision 64"
    started = [
        launch(f"{SIGMA} {flags[i]}", 1, **shared, OMPI_COMM_WORLD_RANK=str(i)) for i in (0, 1)
    ]
    for process in started:
        out, err = process.communicate(timeout=120)
        assert (process.returncode, out) == (2, "")
        assert all(f"{name} is" in err for name in ("g", "seed", "precision"))


def test_one_task_of_a_slurm_step_says_what_it_waits_for(launch, finish):
    step = {**SLURM, "SLURM_PROCID": "0"}
    waiting = launch(f"{SIGMA} --g 1 --coordinator 127.0.0.1:{free_port()}", 1, **step)
    line = waiting.stderr.readline()
    waiting.kill()
    assert "waiting" in line and "Slurm" in line and "--alone" in line
    assert finish(launch(f"{SIGMA} --g 1 --alone", **step))["results"][0]["converged"]


@pytest.mark.slow
def test_a_truncated_cache_entry_is_replaced(launch, finish, tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    expected = finish(launch(f"{SIGMA} --g 1", **cache))["results"][0]["mean"]
    entries = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    largest = max(entries, key=lambda path: path.stat().st_size)
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert finish(launch(f"{SIGMA} --g 1", **cache))["results"][0]["mean"] == expected
    assert largest.stat().st_size > 1000
