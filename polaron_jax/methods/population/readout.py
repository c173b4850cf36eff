"""What a population's estimate says of the polaron, and how far to trust it."""

import math

import numpy as np

from polaron_jax.failures import Failure
from polaron_jax.methods.finding import Parts, Verdict, free_verdict, report_on, verdict_of
from polaron_jax.methods.lags import (
    SEEN,
    at_last_lag,
    mass_from,
    memory,
    too_noisy,
    unsettled,
    useful,
)
from polaron_jax.methods.population.estimator import by_channel
from polaron_jax.methods.population.pilot import PilotReport
from polaron_jax.methods.population.sampler import FEW_HEAVY_WINDOWS
from polaron_jax.methods.population.soft import SoftModes, with_soft_modes
from polaron_jax.methods.problem import Problem
from polaron_jax.models.base import Model
from polaron_jax.results.types import Resummed
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.stopping import Report
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import ENERGY_TOLERANCE

_BLOCKED_SAFETY = 3.0  # the guide misjudges the rare crowded walkers by up to this

_LOWEST_SIGN, _SIGN_NOISE = 0.1, 2  # the second, over the root of the amplitudes that are summed
_OLD_SHARE = 0.25  # of the walkers; soft phonons alone stay well below it
_UNBOUND_SHARE, _LONG_WINDOW = 0.6, 512  # together, they show that no window will be enough
SHORTEST = 2**21  # steps; a shorter run may have a small error only by missing rare states
_RARE_STATES = "on this finite lattice, it has met too few of the rare states of much weight"
_RAREST_VISIT = 3e-7  # a Z below this may never be met, so it is the least error of a tiny Z


def lowest_sign(problem: Problem, lanes: int) -> float:
    """Below this, a population's sign cannot be told from that of random phases."""
    return min(_SIGN_NOISE / (lanes * problem.request.hamiltonian.orbitals) ** 0.5, _LOWEST_SIGN)


def has_rare_returns(model: Model) -> bool:
    """On a finite lattice, two phonons of a long-ranged vertex may take the electron right back to
    the edge, which multiplies one walker's weight by up to forty."""
    return model.is_long_ranged and bool(model.space.sites)


def _is_skewed(replicas: np.ndarray) -> bool:
    """Beyond what normal numbers give. Their scatter then says little of the states they missed."""
    deviations = replicas - replicas.mean()
    noise = math.sqrt(6 / len(replicas)) * deviations.std() ** 3
    return bool(abs((deviations**3).mean()) > SEEN * noise)


def judge(
    problem: Problem,
    found: Outcome,
    slots: int,
    lanes: int,
    pilots: tuple[PilotReport, PilotReport],
) -> Verdict:
    if not problem.coupling:  # which a trace could not see beforehand
        return free_verdict(problem)
    problem, parts, doubts = _read(problem, found, slots, lanes)
    doubts += _rivalry(*pilots, parts.energy)
    if not doubts and has_rare_returns(problem.request.model) and found.samples < SHORTEST:
        doubts = [f"on this finite lattice, an error from under {SHORTEST:,} samples is unsafe"]
    sign = float(by_channel(found.estimate.mean).sign[0])
    return verdict_of(problem, None if Failure.NO_POLE in doubts else parts, doubts, sign)


def report(problem: Problem, so_far: Outcome, slots: int, lanes: int, soft: SoftModes) -> Report:
    problem, parts, doubts = _read(problem, so_far, slots, lanes)
    wanted = useful(parts, problem, so_far.settings.scales.phonon)
    # What the soft modes leave unknown counts too, in whether the run has converged.
    whole = with_soft_modes(problem, verdict_of(problem, parts, doubts), soft)
    is_noisy = whole.doubts in [(too_noisy("population"),), (FEW_HEAVY_WINDOWS,), (_RARE_STATES,)]
    found = report_on(problem, parts, wanted)
    return found._replace(is_early=bool(doubts) or is_noisy, is_noisy=is_noisy)


def _read(
    problem: Problem, found: Outcome, slots: int, lanes: int
) -> tuple[Problem, Parts, list[str]]:
    """With the bare band of the walkers' orbital."""
    if orbitals := found.settings.orbitals:
        problem = problem.following(orbitals.vector)
    parts = _parts(found.estimate, float(found.settings.energy), problem)
    checks = _checks(found.estimate, parts, problem, slots, lanes)
    doubts = [cause for cause, failed in checks.items() if failed][:1]
    return problem, parts, doubts + problem.against_bound(parts.energy)


def _rivalry(found: PilotReport, other: PilotReport, energy: Resummed) -> list[str]:
    """A doubt, if the other start stayed in a basin of its own that is about as deep."""
    counts = sorted([float(found.phonons), float(other.phonons)])
    apart = math.sqrt(counts[1]) - math.sqrt(counts[0]) > 1  # by two of Poisson's widths
    if not apart or other.energy - 4 * other.error > energy.mean + 4 * energy.error:
        return []
    return [
        f"a large and a small polaron, with about {counts[0]:.2g} and {counts[1]:.3g} open lines, "
        "have the same energy within the pilots' errors"
    ]


def _parts(estimate: Estimate, trial_energy: float, problem: Problem) -> Parts:
    found, orders = by_channel(estimate.replicas), problem.request.order // 2
    blocked = _BLOCKED_SAFETY * np.abs(found.blocked[:, -1].mean())
    binding = problem.band.energy - trial_energy
    blocked += 2 * problem.request.resolution.error * binding
    rise = at_last_lag(found.rise, blocked, problem.rounding, orders)
    energy = Resummed(
        **{**vars(rise), "mean": trial_energy + rise.mean, "replicas": trial_energy + rise.replicas}
    )
    # The other parts change with the energy on the scale of its depth.
    depth = np.minimum(problem.band.energy, problem.threshold) - energy.mean
    phonons = np.abs(found.phonons[:, -1].mean())

    def relative(replicas: np.ndarray, floor: float = 0) -> Resummed:
        size = np.abs(replicas[:, -1].mean()) / depth
        bias = size * blocked * (1 + phonons)
        return at_last_lag(replicas, bias, size * problem.rounding + floor, orders)

    mass = mass_from(relative(found.curvature), problem.band.curvature)
    return Parts(energy, relative(found.weight, _RAREST_VISIT), mass, relative(found.phonons))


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
        tail, significance = memory(getattr(found, name))
        forgetful |= significance > SEEN and tail > getattr(error, name)[-1] / 2
    unbound = mean.old[-1] > _UNBOUND_SHARE and window >= _LONG_WINDOW
    return bool(crowded), bool(forgetful and not unbound)


def _checks(
    estimate: Estimate, found: Parts, problem: Problem, slots: int, lanes: int
) -> dict[str, bool]:
    """Whether each check failed. The first that did is the likely cause of the others."""
    mean = by_channel(estimate.mean)
    energy = found.energy
    allowed = ENERGY_TOLERANCE * (problem.band.energy - energy.mean)
    return {
        Failure.UNRESOLVED: estimate.failures[Failure.UNRESOLVED].any(),
        Failure.LOST_IN_ROUNDING: (allowed < problem.rounding),
        Failure.RUINED_BY_SIGNS: mean.sign[-1] < lowest_sign(problem, lanes),
        Failure.NO_POLE: mean.old[-1] > _OLD_SHARE,
        f"its phonons are past the limit of {slots} open lines": (
            _BLOCKED_SAFETY * mean.blocked[-1] > allowed / 10
        ),
        **{cause: failed.any() for cause, failed in estimate.failures.items()},
        **unsettled(found, allowed, "population"),
        _RARE_STATES: has_rare_returns(problem.request.model) and _is_skewed(energy.replicas),
    }
