"""What a method needs inside a caller's `jit` or `vmap`, where no number is known while tracing.

The sampling is staged out. The little arithmetic between two runs is the host's own, through a
callback, so that it keeps its double precision and its judgement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import widen
from polaron_jax.methods.bands import Band
from polaron_jax.methods.gradient import Slope
from polaron_jax.methods.problem import Finding, Parts, Problem, order_used, undefined_parts
from polaron_jax.sampling.traced import run_whole


class Verdict(NamedTuple):
    """A `Finding` in arrays alone."""

    parts: Parts
    converged: Any
    order_used: Any
    band: Any  # the bare one
    sign: Any


class Staged(NamedTuple):
    """What a method hands back there."""

    method: str
    verdict: Verdict
    samples: Any
    of_energy: Slope
    of_others: Slope


class Options(NamedTuple):
    samples: int | None
    max_phonons: float
    sizes: Any


run_staged = jax.jit(run_whole, static_argnums=(0, 2))


def on_host(function: Callable[..., Any], like: Any, problem: Problem, *arguments: Any) -> Any:
    """`function(problem, *arguments)` in NumPy. Its result has the shapes and types of `like`."""
    request, index = problem.request, problem.index

    def call(numbers: Problem, *arguments: Any) -> Any:
        return function(numbers._replace(request=request, index=index), *arguments)

    return in_numpy(call, like, numbers_of(problem), *arguments)


def numbers_of(problem: Problem) -> Problem:
    return problem._replace(request=None)  # type: ignore[arg-type]


def in_numpy(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function` must not call JAX, which could wait for the very program that waits for it."""

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            result = function(*widen(arguments))
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), result, shapes)

    shapes = jax.eval_shape(lambda: jax.tree.map(lambda x: jnp.array(np.asarray(x)), like))
    return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")


def verdict_of(finding: Finding) -> Verdict:
    used = order_used(finding.parts.energy)
    return Verdict(finding.parts, not finding.doubts, used, finding.band, finding.sign)


def no_verdict(problem: Problem) -> Verdict:
    return Verdict(
        undefined_parts(problem.request.order), False, 0, Band(np.nan, np.nan, np.nan), np.nan
    )
