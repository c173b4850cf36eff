"""The options that XLA compiles with."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

from polaron_jax.checks import is_traced
from polaron_jax.xla.cores import cores, uses_threads
from polaron_jax.xla.programs import CachedProgram

# With vectors of 512 bits, JAX 0.10.2 compiles arctan to zero. So XLA_FLAGS may not ask for them.
_SAFE = {"xla_cpu_prefer_vector_width": 256}

FAST_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}

# Left to time rival kernels, XLA may pick another in the next run, which rounds differently.
# Without that timing it has no settings for some of Triton's products, so cuBLAS takes them.
ON_GPU = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


@cache
def compiler_options(hot: bool, optimised: bool = False) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    options: dict[str, Any] = {**_SAFE, **({} if optimised else FAST_TO_COMPILE)}
    # XLA compiles a program in 32 parts at once. Each costs time, so more than the cores is a loss.
    options["xla_cpu_parallel_codegen_split_count"] = min(cores(), 32)
    if jax.default_backend() != "cpu":
        options = ON_GPU
    elif not hot:  # long sums in stages are more precise, but set-up has no use for their kernels
        options = {**options, "xla_disable_hlo_passes": "tree_reduction_rewriter"}
    elif jax.local_device_count() > 1 or uses_threads():  # splitting a kernel would only wait
        options = {**options, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if _are_known(*options.items()):
        return options
    return {name: value for name, value in options.items() if _are_known((name, value))}


@cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache  # which would tell a default or a keyword from the same number, and so compile twice
def quick_jit(function: Callable[..., Any], static: int, /) -> CachedProgram:
    """`jit` for set-up code, which runs for less time than it compiles.

    The first `static` arguments are static.
    """
    return CachedProgram(
        function.__name__,
        function,
        static,
        lambda: {"compiler_options": compiler_options(hot=False)},
    )


def at_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`quick_jit` for known arguments, even inside a caller's `jit`; and `jit` for traced ones."""
    staged = jax.jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        executable = not is_traced(arguments) and quick_jit(function, 0).executable(*arguments)
        with jax.ensure_compile_time_eval():
            return (executable or staged)(*arguments)

    return call


def without_tangents(tree: Any) -> Any:
    """Inside a caller's `jit`, `stop_gradient` alone would hide the numbers that are known."""
    with jax.ensure_compile_time_eval():
        return jax.lax.stop_gradient(tree)
