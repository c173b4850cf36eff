"""What a method of finding the polaron hands back."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from polaron_jax.arrays import Count, Flag, Scalar
from polaron_jax.methods.bands import Band
from polaron_jax.methods.gradient import Slopes
from polaron_jax.methods.problem import Problem
from polaron_jax.results.shared import Opaque
from polaron_jax.results.types import Resummed, constant
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.stopping import Report


class Parts(NamedTuple):
    """What is known of a polaron."""

    energy: Resummed
    weight: Resummed
    mass: Resummed
    phonons: Resummed


@jax.tree_util.register_static
class Doubts(tuple[str, ...]):
    """Why a result has not converged. Words cannot leave a callback, so a trace has none."""


class Verdict(NamedTuple):
    """What the host makes of a method's sums."""

    parts: Parts
    band: Band  # the bare one that the pole comes from
    converged: Flag
    doubts: Doubts
    order_used: Count
    sign: Scalar


class Finding(NamedTuple):
    method: str
    verdict: Verdict
    outcome: Outcome | None = None  # of its main run
    slopes: Callable[[Request], Slopes] | None = None  # for the request that has the tangents
    bound: Scalar = math.inf  # a variational energy that it came by
    sizes: Opaque | None = None


def verdict_of(
    problem: Problem, parts: Parts | None, doubts: Iterable[str], sign: Scalar = math.nan
) -> Verdict:
    """Without `parts`, all are undefined."""
    parts = parts or Parts(*[constant(np.nan, np.nan, problem.request.order // 2)] * 4)
    doubts = Doubts(doubts)
    return Verdict(parts, problem.band, not doubts, doubts, order_used(parts.energy), sign)


def blank_verdict(problem: Problem) -> Verdict:
    """For the shapes of a callback's result."""
    return verdict_of(problem, None, ())


def free_verdict(problem: Problem) -> Verdict:
    """Without coupling."""
    values = (problem.band.energy, problem.rounding), (1, 0), (1, 0), (0, 0)
    parts = Parts(*(constant(x, error, problem.request.order // 2) for x, error in values))
    return verdict_of(problem, parts, ())


def changed(part: Resummed, factor: float, shift: float, truncation: float) -> Resummed:
    """By a correction, which adds to its truncation."""
    moved = {name: factor * getattr(part, name) + shift for name in ("mean", "replicas")}
    return replace(part, **moved, truncation=part.truncation + abs(truncation))


def order_used(energy: Resummed) -> int:
    return 2 * int(np.flatnonzero(np.isfinite(energy.by_order)).max(initial=-1) + 1)


def report_on(problem: Problem, parts: Parts, useful: np.ndarray) -> Report:
    """For the driver. `rel_error` refers to the energy alone."""
    return Report(
        value=[problem.size_of(parts.energy.mean), *[math.inf] * 3],
        error=[part.error for part in parts],
        truncation=[part.truncation for part in parts],
        useful=useful,
        rounding=[part.rounding for part in parts],
        size=[problem.scale, 0, 0, 0],
    )
