"""The least time in which a device could run a program's kernels."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kernels.hlo import Kernel

LAUNCH_SECONDS = 3e-6  # of a GPU's kernel; an assumption
_CHAIN = 256  # products and sums for each number read, so that memory does not limit them


class Peaks(NamedTuple):
    bytes_per_second: float
    operations_per_second: float
    launch_seconds: float

    def seconds(self, kernels: Iterable[Kernel]) -> float:
        def one(kernel: Kernel) -> float:
            moving = kernel.bytes / self.bytes_per_second
            return self.launch_seconds + max(moving, kernel.operations / self.operations_per_second)

        return sum(kernel.launches * one(kernel) for kernel in kernels)


H100 = Peaks(3.35e12, 132 * 128 * 1.98e9, LAUNCH_SECONDS)  # by the compiler's target


def measured_peaks() -> Peaks:
    """Of the default device, on arrays that outgrow its caches."""

    def chain(x: jax.Array) -> jax.Array:
        y = x
        for _ in range(_CHAIN):
            y = y * x + 0.25
        return y

    is_cpu = jax.default_backend() == "cpu"
    size = 2**24 if is_cpu else 2**27
    return Peaks(
        2 * 4 * size / _fastest(lambda x: x + 1, size),
        2 * _CHAIN * (size // 16) / _fastest(chain, size // 16),
        0 if is_cpu else LAUNCH_SECONDS,
    )


def _fastest(function: Callable[[jax.Array], jax.Array], size: int, calls: int = 8) -> float:
    """Seconds for one call, of several that are queued so that Python's own time hides."""
    compiled, times = jax.jit(function, donate_argnums=0), []
    x = jnp.full(size, 0.25, jnp.float32)
    for _ in range(3):
        start = time.perf_counter()
        for _ in range(calls):
            x = compiled(x)
        x.block_until_ready()
        times.append((time.perf_counter() - start) / calls)
    return min(times)
