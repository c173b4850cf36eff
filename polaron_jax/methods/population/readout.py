"""What a population's estimate says of the polaron, and how far to trust it."""

from typing import Any

import numpy as np

from polaron_jax.methods.population.estimator import by_channel
from polaron_jax.methods.problem import ENERGY_TOLERANCE, Problem
from polaron_jax.results.statistics import standard_error
from polaron_jax.results.types import Resummed
from polaron_jax.sampling.estimates import UNRESOLVED, Estimate

_SEEN = 4.0  # standard errors, beyond which two lags differ; it is asked many times in a run
_SLOWEST_DECAY = 0.9  # of the differences between lags
_BLOCKED_SAFETY = 3.0  # the guide misjudges the rare crowded walkers by up to this
_RESOLVED = 3.0  # standard errors of the band's curvature, below which the mass is only a bound
_LOWEST_SIGN, _SIGN_NOISE = 0.1, 2  # the second, over the root of the amplitudes that are summed
NO_POLE = "no pole was found: a phonon stays unbound, so the lowest state is the continuum's edge"
RUINED_BY_SIGNS = "the signs of the diagrams cancel too strongly; try the series at a high order"
_OLD_SHARE = 0.25  # of the walkers; soft phonons alone stay well below it
_UNBOUND_SHARE, _LONG_WINDOW = 0.6, 512  # together, they show that no window will be enough
_TOLERANCE = 0.05  # of the phonon number, and of Z beyond what does not matter
_NOISIEST = 0.3  # relative error of those two, up to which a ratio's error bar holds
_NEGLIGIBLE_WEIGHT = 1e-3
_RAREST_VISIT = 3e-7  # a Z below this may never be met, so it is the least error of a tiny Z


def lowest_sign(problem: Problem, lanes: int) -> float:
    """Below this, a population's sign cannot be told from that of random phases."""
    return min(_SIGN_NOISE / (lanes * problem.request.ready.orbitals) ** 0.5, _LOWEST_SIGN)


def _memory(replicas: Any) -> tuple[Any, Any]:
    """What the lags beyond the last would add, and how many errors the last step amounts to."""
    steps = replicas[:, 1:] - replicas[:, :-1]
    size, noise = np.abs(steps.mean(0)), standard_error(steps, 0)
    decay = np.minimum(size[-1] / np.where(size[-2] > 0, size[-2], 1), _SLOWEST_DECAY)
    significance = size[-1] / np.where(noise[-1] > 0, noise[-1], 1)
    # A step that is lost in noise is at most this, and decays at least as fast as then follows.
    decay = np.where(significance > _SEEN, decay, np.minimum(decay, 0.25))
    return size[-1] * decay / (1 - decay), significance


def _resummed(replicas: Any, bias: Any, rounding: Any, orders: int) -> Resummed:
    last, unused = replicas[:, -1], np.full(orders, np.nan)
    error = standard_error(last, rounding)[()]
    truncation = _memory(replicas)[0] + bias
    return Resummed(last.mean(), error, truncation, rounding, unused, unused, unused, last)


def parts(estimate: Estimate, trial_energy: Any, problem: Problem) -> list[Resummed]:
    """The energy, the weight, the mass and the phonon number."""
    found, orders = by_channel(estimate.replicas), problem.request.order // 2
    blocked = _BLOCKED_SAFETY * np.abs(found.blocked[:, -1].mean())
    binding = problem.band.energy - trial_energy
    blocked += 2 * problem.request.prepared.resolution.error * binding
    rise = _resummed(found.rise, blocked, problem.rounding, orders)
    energy = Resummed(
        **{**vars(rise), "mean": trial_energy + rise.mean, "replicas": trial_energy + rise.replicas}
    )
    # The other parts change with the energy on the scale of its depth.
    depth = np.minimum(problem.band.energy, problem.threshold) - energy.mean
    phonons = np.abs(found.phonons[:, -1].mean())

    def relative(replicas: Any, floor: Any = 0) -> Resummed:
        size = np.abs(replicas[:, -1].mean()) / depth
        bias = size * blocked * (1 + phonons)
        return _resummed(replicas, bias, size * problem.rounding + floor, orders)

    mass = _mass(relative(found.curvature), problem.band.curvature)
    return [energy, relative(found.weight, _RAREST_VISIT), mass, relative(found.phonons)]


def _mass(curvature: Resummed, bare: Any) -> Resummed:
    """Where the polaron's band is flat within its error, a lower bound with an infinite error."""
    spread = _RESOLVED * curvature.error + curvature.truncation
    resolved = np.abs(curvature.mean) > spread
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


def shortcomings(
    estimate: Estimate, problem: Problem, window: int, lanes: int
) -> tuple[bool, bool]:
    """Whether more slots would help, and whether a longer window would."""
    found, mean, error = (by_channel(x) for x in (estimate.replicas, estimate.mean, estimate.error))
    if not mean.sign[-1] > lowest_sign(problem, lanes):
        return False, False
    crowded = _BLOCKED_SAFETY * mean.blocked[-1] > max(error.rise[-1], problem.rounding)
    forgetful = mean.old[-1] > _OLD_SHARE
    for name in ("rise", "weight", "curvature", "phonons"):
        tail, significance = _memory(getattr(found, name))
        forgetful |= significance > _SEEN and tail > getattr(error, name)[-1] / 2
    unbound = mean.old[-1] > _UNBOUND_SHARE and window >= _LONG_WINDOW
    return bool(crowded), bool(forgetful and not unbound)


def checks(
    estimate: Estimate, found: list[Resummed], problem: Problem, slots: int, lanes: int
) -> dict[str, Any]:
    """Whether each check failed. The first that did is the likely cause of the others."""
    mean = by_channel(estimate.mean)
    energy, weight, _, phonons = found
    allowed = ENERGY_TOLERANCE * (problem.band.energy - energy.mean)
    unsettled = not energy.error + energy.truncation <= allowed
    for part, floor in ((weight, _NEGLIGIBLE_WEIGHT), (phonons, 0)):
        unsettled |= not part.truncation <= _TOLERANCE * part.mean + floor + part.error
        unsettled |= not part.error <= _NOISIEST * part.mean + floor
    return {
        UNRESOLVED: estimate.failures[UNRESOLVED].any(),
        "the binding energy is lost in rounding; use 64-bit precision or the series": (
            allowed < problem.rounding
        ),
        RUINED_BY_SIGNS: mean.sign[-1] < lowest_sign(problem, lanes),
        NO_POLE: mean.old[-1] > _OLD_SHARE,
        f"its phonons are past the limit of {slots} open lines": (
            _BLOCKED_SAFETY * mean.blocked[-1] > allowed / 10
        ),
        **{cause: failed.any() for cause, failed in estimate.failures.items()},
        "the population's errors are too large; use more samples": unsettled,
    }
