"""Placing streams on devices and hosts, and compiling the functions that run there."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from polaron_jax.checks import InputError
from polaron_jax.results.merging import differences
from polaron_jax.sampling.base import STREAMS, Sampler, run_block
from polaron_jax.sampling.batches import power_of_two
from polaron_jax.version import __version__
from polaron_jax.xla.cores import cores, shares_for_cores, uses_threads
from polaron_jax.xla.options import compiler_options
from polaron_jax.xla.programs import CachedProgram

_threads = ThreadPoolExecutor(cores())


class Placement:
    """The streams, dealt out evenly over devices. Spare places repeat the last stream."""

    def __init__(self, devices: tuple[Any, ...]) -> None:
        self.mesh = Mesh(np.array(devices), ("streams",))
        self.split = NamedSharding(self.mesh, PartitionSpec("streams"))
        self.whole = NamedSharding(self.mesh, PartitionSpec())
        self.places = np.minimum(np.arange(-(-STREAMS // len(devices)) * len(devices)), STREAMS - 1)
        self.streams = self.scatter(np.arange(STREAMS, dtype=np.uint32))
        self.distributed = jax.process_count() > 1
        self._collect = jax.jit(lambda tree: tree, out_shardings=self.whole)
        self.block = lru_cache(maxsize=64)(self._block)

    def _block(self, sampler: Sampler) -> Any:
        whole, split = self.whole.spec, self.split.spec
        block = jax.shard_map(
            partial(run_block, sampler),
            mesh=self.mesh,
            in_specs=(whole, whole, split, split, whole),
            out_specs=split,
            check_vma=False,
        )
        shardings = self.split, self.whole if self.distributed else self.split, self.split

        def options() -> dict[str, Any]:
            chosen = compiler_options(True, sampler.gains_by_optimising)
            # Each block takes over the states of the last, or every queued one would hold a copy.
            return {"out_shardings": shardings, "compiler_options": chosen, "donate_argnums": 2}

        program = CachedProgram(f"block of {sampler}", block, 0, options)
        return ThreadedBlock(program, self) if uses_threads() else program

    def scatter(self, tree: Any) -> Any:
        return self._put(jax.tree.map(lambda x: np.asarray(x)[self.places], tree), self.split)

    def scattered_like(self, shapes: Any) -> Any:
        """The shapes that `scatter` would give."""
        places = len(self.places)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((places, *x.shape[1:]), x.dtype, sharding=self.split),
            shapes,
        )

    def replicate(self, tree: Any) -> Any:
        return self._put(tree, self.whole)

    def _put(self, tree: Any, sharding: NamedSharding) -> Any:
        if sharding.is_fully_addressable:
            return jax.device_put(tree, sharding)

        def put(leaf: np.ndarray) -> jax.Array:
            leaf = np.asarray(leaf)
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        return jax.tree.map(put, tree)

    def on_one_device(self, tree: Any) -> Any:
        """As `gather`, but an accelerator's arrays need not pass through the host."""
        if self.distributed:
            return self.gather(tree)
        return jax.tree.map(lambda x: x[:STREAMS], jax.device_put(tree, self.mesh.devices[0]))

    def gather(self, tree: Any) -> Any:
        """Every stream's part of `tree`, on this host."""
        if self.distributed and not all(x.is_fully_replicated for x in jax.tree.leaves(tree)):
            tree = self._collect(tree)
        return jax.tree.map(lambda leaf: leaf[:STREAMS], jax.device_get(tree))


class ThreadedBlock:
    """A block on one CPU device, which several threads run, each on a share of the streams."""

    def __init__(self, program: CachedProgram, placement: Placement) -> None:
        self.program, self.placement = program, placement
        self.size = power_of_two(STREAMS / shares_for_cores(STREAMS), 1, STREAMS)

    def start(self, task: Any, tuning: Any, states: Any, streams: Array, span: np.ndarray) -> Any:
        def share(x: Array) -> Any:
            shape = self.size, *x.shape[1:]
            return jax.ShapeDtypeStruct(shape, x.dtype, sharding=self.placement.split)

        return self.program.start(task, tuning, *jax.tree.map(share, (states, streams)), span)

    def __call__(
        self, task: Any, tuning: Any, states: Any, streams: Array, span: np.ndarray
    ) -> Any:
        whole, calls = jax.device_get((states, streams)), []
        for first in range(0, STREAMS, self.size):
            share = jax.tree.map(lambda x, first=first: x[first : first + self.size].copy(), whole)
            calls.append((task, tuning, *jax.device_put(share, self.placement.split), span))
        if executable := self.program.executable(*calls[0]):
            outputs = list(_threads.map(lambda call: jax.device_get(executable(*call)), calls))
        else:
            outputs = [self.program.jitted(*call) for call in calls]
        return jax.tree.map(lambda *shares: np.concatenate(shares), *outputs)


@lru_cache(maxsize=4)
def _placement(devices: tuple[Any, ...]) -> Placement:
    return Placement(devices)


def placement() -> Placement:
    devices = tuple(jax.devices())
    if len(devices) > STREAMS and jax.process_count() > 1:
        raise InputError(
            f"{len(devices)} devices are past the limit of {STREAMS} for one run; "
            "start several runs with different seeds, and merge them"
        )
    return _placement(devices[:STREAMS])


def from_first_host(tree: Any) -> Any:
    """The first host's `tree`, so that hosts whose clocks or rounding differ still act alike."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, jax.device_get(tree)))
    if jax.process_count() > 1:
        packed = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
        data = np.asarray(multihost_utils.process_allgather(packed))[0]
        parts = np.split(data, np.cumsum([leaf.nbytes for leaf in leaves])[:-1])
        leaves = [
            p.copy().view(x.dtype).reshape(x.shape) for p, x in zip(parts, leaves, strict=True)
        ]
    return jax.tree.unflatten(structure, leaves)


def highest_of_hosts(value: int) -> int:
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.process_allgather(np.int32(value)).max())


def require_agreement(request: dict[str, Any]) -> None:
    """Processes that were asked for different things would return a mixture, or hang."""
    if jax.process_count() == 1:
        return
    versions = {"version": __version__, "JAX version": jax.__version__}
    text = np.frombuffer(json.dumps({**request, **versions}).encode(), np.uint8)
    padded = np.pad(text, (0, highest_of_hosts(len(text)) - len(text)), constant_values=ord(" "))
    first, *others = (
        json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)
    )
    for index, other in enumerate(others, 1):
        if found := differences(other, first):
            raise InputError(
                f"process {index} (there) was not started like process 0 (here): {'; '.join(found)}"
            )
