"""What any sampler makes of its streams' totals: in NumPy's float64, or traced in JAX."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Shaped

from polaron_jax.arrays import Numbers

Sums = dict[str, Any]


class Totals(NamedTuple):
    rounds: int | Array
    sums: Sums  # each with the streams on its first axis


class Estimate(NamedTuple):
    """Arrays of shape (grid, channels), unless noted. Values and errors may end in a matrix."""

    mean: Any
    error: Any  # statistical and rounding errors in quadrature
    replicas: Shaped[Any, "replicas grid channels"]  # independent estimates, whose mean is `mean`
    failures: dict[Any, Any]  # where each check failed, by its `Failure` or its own wording
    rounding: Any = None  # this and the rest are for the diagrams of one order
    sign: Any = None
    log_size: Any = None  # of the integral of the absolute value
    acceptance: Any = None
    autocorrelation_time: Numbers | None = None
