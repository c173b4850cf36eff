"""How many samples a stream holds at once."""

import math
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp

from polaron_jax import limits
from polaron_jax.arrays import Tree
from polaron_jax.checks import InputError, check_integer, is_traced
from polaron_jax.sampling.base import STREAMS


class Accelerator(NamedTuple):
    bytes: int  # of each device
    count: int = 1  # type: ignore[assignment]

    @property
    def streams(self) -> int:
        """That one device runs at once."""
        return -(-STREAMS // self.count)


def accelerator_bytes() -> int | None:
    """The memory of the default device, or None on the CPU."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return int((device.memory_stats() or {}).get("bytes_limit", 8 << 30))


def power_of_two(size: float, lowest: int, highest: int) -> int:
    return min(max(2 ** math.floor(math.log2(size)), lowest), highest)


class Width(TypedDict):
    """The fields of a sampler that its batch decides."""

    lanes: int
    parallel: bool
    cpu_lanes: int


class Batch(NamedTuple):
    """What decides a sampler's lanes."""

    chains: int | None = None  # the user's choice, for all streams together
    device: Accelerator | None = None  # None on the CPU
    itemsize: int = 4
    cost: int = 1  # of the model's samples, which shortens a round

    @property
    def parallel(self) -> bool:
        return self.device is not None

    def width(self, bytes_each: float, on_cpu: int, filling: int, what: str) -> Width:
        """`filling` lanes in all keep an accelerator busy. `what` says why they are large."""
        at_once = self.device.streams if self.device else min(jax.local_device_count(), STREAMS)
        memory = self.device.bytes if self.device else limits.CPU_BYTES
        lanes = cpu_lanes = min(on_cpu, max(on_cpu // self.cost, 32))
        filling //= self.cost
        if self.chains is not None:
            check_integer("chains", self.chains, STREAMS, limits.CHAINS)
            if self.chains & self.chains - 1:
                raise InputError(f"chains must be a power of two, not {self.chains}")
            lanes = self.chains // STREAMS
        elif self.device:
            most = min(memory / 8 / bytes_each, filling) / at_once
            lanes = power_of_two(most, 1, limits.CHAINS // STREAMS)
        if (needed := lanes * bytes_each * at_once) > memory:
            raise InputError(
                f"chains = {lanes * STREAMS} {what} need about {needed / 2**30:.0f} GiB, past the "
                f"limit of {memory / 2**30:.0f} GiB; use fewer chains"
            )
        return Width(lanes=lanes, parallel=self.parallel, cpu_lanes=cpu_lanes)


def batch_here(chains: int | None, itemsize: int, cost: int, traced: Tree) -> Batch:
    """A call with `traced` numbers runs on one device, which it shares with a caller's batch."""
    memory, device = accelerator_bytes(), None
    if memory and traced:
        device = Accelerator(memory // _batch_size(traced), 1)
    elif memory:
        device = Accelerator(memory, jax.device_count())
    return Batch(chains, device, itemsize, cost)


def _batch_size(tree: Tree) -> int:
    """Of the `vmap`s around this call. A `jit` between them and us hides theirs."""
    sizes = []

    @jax.custom_batching.custom_vmap
    def count(leaves: list[jax.Array]) -> jax.Array:
        return jnp.zeros(())

    @count.def_vmap
    def count_one(size: int, _: Tree, leaves: list[jax.Array]) -> tuple[jax.Array, bool]:
        sizes.append(size)
        return count(leaves), False

    count(jax.lax.stop_gradient([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)]))
    return math.prod(sizes)
