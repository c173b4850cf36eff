"""What a run has found so far, and the pooling of two runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polaron_jax.arrays import Tree
from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.estimates import Estimate


class Outcome(NamedTuple):
    """A traced run has only the first four, and in arrays."""

    estimate: Estimate
    rounds: int = 0
    samples: int = 0
    settings: Tree = None  # of its tuning
    proposal: Tree = None  # from which a similar run may start
    history: Sequence[tuple[int, np.ndarray]] = ()  # the samples so far, and the error then
    sampling_seconds: float = 0.0
    fresh_seconds: float = 0.0  # the part of them spent now, and not before a checkpoint
    setup_seconds: float = 0.0
    shortfall: str | None = None  # why `rel_error` was not reached
    interrupted: bool = False

    @property
    def numbers(self) -> "Outcome":
        """What a traced run would have."""
        return Outcome(*self[:4])


def pooled(earlier: Outcome, later: Outcome) -> Outcome:
    """Independent runs of one order's diagrams, weighted by their samples as in `merge`."""
    first, second = earlier.estimate, later.estimate
    samples = earlier.samples + later.samples
    share = earlier.samples / samples

    def mean_of(name: str) -> np.ndarray:
        """Where the earlier run has measured nothing, the later one stands alone."""
        old, new = getattr(first, name), getattr(second, name)
        return np.where(np.isnan(old), new, share * old + (1 - share) * new)

    mean, replicas, rounding, sign = map(mean_of, ("mean", "replicas", "rounding", "sign"))
    longer = first if share > 0.5 else second  # whose checks have seen more
    error = standard_error(replicas, rounding)
    return later._replace(
        estimate=longer._replace(
            mean=mean, error=error, replicas=replicas, rounding=rounding, sign=sign
        ),
        rounds=earlier.rounds + later.rounds,
        samples=samples,
        history=earlier.history,
        sampling_seconds=earlier.sampling_seconds + later.sampling_seconds,
    )
