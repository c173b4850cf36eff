"""Setting JAX up for a command: devices, precision, hosts and the compilation cache."""

import argparse
import contextlib
import os
import sys

import jax

from polaron_jax.checks import InputError
from polaron_jax.cli import hosts
from polaron_jax.sampling.base import STREAMS
from polaron_jax.xla.cache import keep_compilations
from polaron_jax.xla.cores import has_chosen_devices, shares_for_cores

_NO_GPU = (
    'JAX finds no GPU. For an NVIDIA GPU, install the CUDA build: pip install ".[cuda]" in the '
    'project\'s folder, or ".[cuda12]" for an older card or driver'
)


def configure(args: argparse.Namespace) -> None:
    peers = hosts.find_peers(args, os.environ)
    jax.config.update("jax_enable_x64", args.precision == 64)
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_traceback_in_locations_limit", 0)  # locations slow tracing down
    use_all_cores((peers.count or STREAMS) if peers else 1)
    if peers:
        hosts.join(peers)
    else:
        keep_compilations()
        if gpus := hosts.chosen_gpus(args, os.environ):
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, gpus)))
    if args.device == "gpu" or (args.device == "auto" and args.require_device):
        if jax.default_backend() == "gpu":
            return
        if args.require_device:
            raise InputError(f"--device {args.device} with --require-device: {_NO_GPU}")
        print(
            f"{_NO_GPU}.\nRunning on the {jax.default_backend().upper()} instead.", file=sys.stderr
        )


def use_all_cores(processes: int = 1) -> None:
    """As devices, which a command is free to choose."""
    if has_chosen_devices():
        return
    shares = shares_for_cores(max(STREAMS // processes, 1), processes == 1)
    with contextlib.suppress(RuntimeError):  # a caller has started the backend, and so has chosen
        jax.config.update("jax_num_cpu_devices", shares)
