"""Reading a polaron off a projection that forgets its start as the lag grows."""

from typing import Any

import numpy as np

from polaron_jax.methods.finding import Parts
from polaron_jax.methods.problem import Problem
from polaron_jax.results.statistics import standard_error
from polaron_jax.results.types import Resummed
from polaron_jax.tolerances import NOISIEST, SLOWEST_RATIO, WEIGHT_TOLERANCE, useful_errors

SEEN = 4.0  # standard errors, beyond which two lags differ; it is asked many times in a run
_RESOLVED = 3.0  # standard errors of the band's curvature, below which the mass is only a bound
_NEGLIGIBLE_WEIGHT = 1e-3


def memory(replicas: np.ndarray) -> tuple[Any, Any]:
    """What the lags beyond the last would add, and how many errors the last step amounts to."""
    steps = replicas[:, 1:] - replicas[:, :-1]
    size, noise = np.abs(steps.mean(0)), standard_error(steps, 0)
    decay = np.minimum(size[-1] / np.where(size[-2] > 0, size[-2], 1), SLOWEST_RATIO)
    significance = size[-1] / np.where(noise[-1] > 0, noise[-1], 1)
    # A step that is lost in noise is at most this, and decays at least as fast as then follows.
    decay = np.where(significance > SEEN, decay, np.minimum(decay, 0.25))
    return size[-1] * decay / (1 - decay), significance


def at_last_lag(replicas: np.ndarray, bias: float, rounding: float, orders: int) -> Resummed:
    """From replicas (replicas, lags) of a quantity that settles as the lag grows."""
    last, unused = replicas[:, -1], np.full(orders, np.nan)
    error = standard_error(last, rounding)[()]
    truncation = memory(replicas)[0] + bias
    return Resummed(last.mean(), error, truncation, rounding, unused, unused, unused, last)


def mass_from(curvature: Resummed, bare: float, only_bound: bool = False) -> Resummed:
    """Where the polaron's band is flat within its error, a lower bound with an infinite error."""
    spread = _RESOLVED * curvature.error + curvature.truncation
    resolved = (np.abs(curvature.mean) > spread) & (not only_bound)
    safe = np.where(resolved, curvature.mean, np.abs(curvature.mean) + spread)
    safe = np.where(safe == 0, np.nan, safe)
    mean = np.where(resolved, bare, np.abs(bare)) / safe
    slope = np.abs(mean / safe)
    # The inverse is skewed, which widens one side of the interval.
    skew = 1 / (1 - curvature.error / np.abs(safe))
    return Resummed(
        mean[()],
        np.where(resolved, slope * curvature.error * skew, np.inf)[()],
        slope * curvature.truncation,
        slope * curvature.rounding,
        curvature.by_order,
        curvature.by_order_error,
        curvature.by_order_rounding,
        mean - mean / safe * (curvature.replicas - curvature.mean),
    )


def too_noisy(method: str) -> str:
    return f"the {method}'s errors are too large; use more samples"


def unsettled(parts: Parts, allowed: float, method: str) -> dict[str, bool]:
    """Doubts, and whether each applies. `allowed` is the energy's largest uncertainty."""
    energy, weight, _, phonons = parts
    is_uncertain = not energy.error + energy.truncation <= allowed
    # A truncation that hides in the noise may be noise itself.
    is_biased = is_uncertain and energy.truncation > max(allowed, SEEN * energy.error)
    for part, floor in ((weight, _NEGLIGIBLE_WEIGHT), (phonons, 0)):
        if not part.truncation <= WEIGHT_TOLERANCE * part.mean + floor + part.error:
            is_uncertain, is_biased = True, is_biased or part.truncation > SEEN * part.error
        is_uncertain |= not part.error <= NOISIEST * part.mean + floor
    return {
        f"the {method} leaves too large a truncation; try another method": is_biased,
        too_noisy(method): is_uncertain,
    }


def useful(parts: Parts, problem: Problem, quantum: float) -> np.ndarray:
    """The errors at which a default run may stop. `quantum` is a typical phonon's energy."""
    energy, _, mass, phonons = parts
    binding = abs(problem.band.energy - energy.mean)
    wanted = useful_errors(binding, quantum, 1 / (abs(mass.mean) or np.inf), phonons.mean)
    wanted[0] = max(wanted[0], 2 * energy.rounding)
    wanted[2] = wanted[2] * mass.mean**2 if problem.band.curvature else np.inf
    return wanted
