"""What a method needs inside a caller's `jit` or `vmap`, where no number is known while tracing.

The sampling is staged out. The little arithmetic between two runs is the host's own, through a
callback, so that it keeps its double precision and its judgement.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import widen
from polaron_jax.methods.bands import Band
from polaron_jax.methods.problem import Finding, Problem, order_used
from polaron_jax.results.types import Resummed, constant
from polaron_jax.sampling.traced import run_whole

# The parts, whether they converged, the order used, and the bare band.
Verdict = tuple[list[Resummed], Any, Any, Any]
run_staged = jax.jit(run_whole, static_argnums=(0, 2))


def on_host(function: Callable[..., Any], like: Any, problem: Problem, *arguments: Any) -> Any:
    """`function(problem, *arguments)` in NumPy. Its result has the shapes and types of `like`."""
    request = problem.request

    def call(numbers: Problem, *arguments: Any) -> Any:
        numbers, arguments = widen((numbers, arguments))
        with np.errstate(all="ignore"):
            result = function(numbers._replace(request=request, index=problem.index), *arguments)
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), result, shapes)

    shapes = jax.eval_shape(lambda: jax.tree.map(lambda x: jnp.array(np.asarray(x)), like))
    numbers = problem._replace(request=None)  # type: ignore[arg-type]
    return jax.pure_callback(call, shapes, numbers, *arguments, vmap_method="sequential")


def verdict_of(finding: Finding) -> Verdict:
    return finding.parts, not finding.doubts, order_used(finding.parts[0]), finding.band


def no_verdict(problem: Problem) -> Verdict:
    return (
        [constant(np.nan, np.nan, problem.request.order // 2)] * 4,
        False,
        0,
        Band(np.nan, np.nan, np.nan),
    )
