"""What Σ in a window of frequencies says of the polaron, and how far to trust it."""

import numpy as np

from polaron_jax.methods.finding import Parts, Verdict, order_used, verdict_of
from polaron_jax.methods.problem import Problem
from polaron_jax.methods.series.dyson import Poles, solve
from polaron_jax.methods.series.projection import solve_projected
from polaron_jax.methods.series.truncation import has_settled, resum
from polaron_jax.methods.series.window import NODES, Search, Window
from polaron_jax.results.types import Resummed
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.stopping import Report
from polaron_jax.sampling.estimates import Estimate

# Truncations that are not worth more time, or another method: of the binding energy, of one, of
# the mass and of the phonon number. They are about three times what the series then misses by.
_FINE = np.array([0.0015, 0.01, 0.04, 0.03])
_USUAL_GAIN, _BEST_GAIN = 3, 10  # by which one more order lowers a truncation


def frequencies(problem: Problem, window: Window) -> np.ndarray:
    return (problem.threshold - np.exp(window.at(NODES))).astype(problem.request.dtype)


def poles_of(problem: Problem, window: Window, estimate: Estimate) -> Poles:
    distances = problem.threshold - frequencies(problem, window).astype(float)
    if problem.matrices is not None:
        return solve_projected(problem, problem.matrices, estimate, distances, window)
    order, band = problem.request.order, problem.band
    return solve(estimate, order, distances, window, problem.threshold, band, band)


def _resummed(problem: Problem, window: Window, estimate: Estimate) -> tuple[Problem, Parts | None]:
    """At the highest order whose pole lies in the window, and with the band that it comes from."""
    poles = poles_of(problem, window, estimate)
    problem, inside = problem._replace(band=poles.band), np.isfinite(poles.u).all(0)
    if not inside.any():
        return problem, None
    count = np.flatnonzero(inside)[-1] + 1
    poles = poles._replace(**{x: getattr(poles, x)[:, :count] for x in ("u", *Parts._fields)})
    return problem, resum(poles, poles.band.energy, problem.request.order // 2, problem.rounding)


def no_pole(problem: Problem) -> Verdict:
    threshold = problem.units.outward(problem.threshold)
    return verdict_of(problem, None, [f"no pole was found below the threshold {threshold:.6g}"])


def judge(problem: Problem, search: Search, estimate: Estimate) -> Verdict:
    problem, parts = _resummed(problem, search.window, estimate)
    if not (parts and search.found):
        return no_pole(problem)
    used = order_used(parts.energy)
    doubts = [cause for cause, at in estimate.failures.items() if at[:, : used // 2].any()]
    if not has_settled(parts.energy, parts.weight, problem.band.energy):
        cause = "the coupling is too strong for this order"
        if problem.band.energy > problem.threshold:
            cause = (
                f"the bare electron lies in the continuum, so no pole may lie below it, or {cause}"
            )
        if used < problem.request.order:
            cause += f"; noise hides the orders above {used}, which more samples would show"
        doubts.append(f"the resummed series has not settled: {cause}")
    return verdict_of(problem, parts, problem.against_bound(parts.energy) or doubts)


def report(
    problem: Problem, window: Window, rel_error: float, usual: float, so_far: Outcome
) -> Report:
    """The run is early while noise hides an order that matters.

    Past its `usual` samples, that order must also be able to make the truncation fine.
    """
    problem, parts = _resummed(problem, window, so_far.estimate)
    if parts is None:
        return Report(1.0, 0.0, is_futile=so_far.samples >= usual, is_early=True)
    energy = parts.energy
    excess = energy.truncation / _fine_truncation(problem, energy, rel_error)
    is_hidden = order_used(energy) < problem.request.order
    return Report(
        problem.size_of(energy.mean),
        energy.error,
        useful=np.inf,  # the truncation is far larger
        rounding=energy.rounding,
        size=problem.scale,
        is_early=is_hidden and excess > 1 and (so_far.samples < usual or excess < _BEST_GAIN),
    )


def _fine_truncation(problem: Problem, energy: Resummed, rel_error: float) -> float:
    binding = abs(problem.band.energy - energy.mean) + 1e3 * energy.rounding
    return max(_FINE[0] * binding, rel_error * problem.size_of(energy.mean))


def fine_parts(problem: Problem, verdict: Verdict, budget: Budget) -> np.ndarray:
    """Whether the truncation of each is small enough for what was asked."""
    (energy, _, mass, phonons), problem = verdict.parts, problem._replace(band=verdict.band)
    allowed = _FINE * [0, 1, abs(mass.mean), abs(phonons.mean)]
    allowed[0] = _fine_truncation(problem, energy, budget.rel_error or 0)
    if budget.rel_error:  # which refers to the energy alone
        allowed[1:] = np.inf
    if budget.samples:  # which ask for a rough answer, so the orders that noise hides count as seen
        allowed *= _USUAL_GAIN ** ((problem.request.order - verdict.order_used) // 2)
    return ~(np.array([part.truncation for part in verdict.parts]) > allowed)
