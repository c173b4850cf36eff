"""The options that XLA compiles with."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from polaron_jax.xla.programs import CachedProgram

# With vectors of 512 bits, JAX 0.10.2 compiles arctan to zero. So XLA_FLAGS may not ask for them.
_SAFE = {"xla_cpu_prefer_vector_width": 256}

_FAST_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@cache
def compiler_options(hot: bool, optimised: bool = False) -> dict[str, Any]:
    """Compiler options for the CPU: those that this version of XLA knows."""
    options: dict[str, Any] = _SAFE if optimised else {**_SAFE, **_FAST_TO_COMPILE}
    if jax.default_backend() != "cpu":
        return {}
    if hot and jax.local_device_count() > 1:  # every core is busy, so splitting a kernel only waits
        options = {**options, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def quick_jit(function: Callable[..., Any], static: int = 1) -> Any:
    """`jit` for set-up code, which runs for less time than it compiles.

    The first `static` arguments are static.
    """
    return CachedProgram(
        function.__name__, function, static, compiler_options=compiler_options(hot=False)
    )
