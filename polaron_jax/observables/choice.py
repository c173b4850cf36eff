"""Which method answers, when the user names none: the series where it is enough."""

import dataclasses
from typing import Any

import numpy as np

from polaron_jax.methods.population import staged as staged_population
from polaron_jax.methods.population.pole import TRAPPED_PHONONS, by_population
from polaron_jax.methods.problem import Finding, Problem, order_used
from polaron_jax.methods.series import staged as staged_series
from polaron_jax.methods.series.pole import FINE, by_series, compile_ahead, fine_enough
from polaron_jax.probing.extent import extent
from polaron_jax.results.types import Resummed, constant
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.session import Session

# Each has `when_staged`, for `jit` and `vmap`, and `differentiable`, for `grad`.
METHODS: dict[str, Any] = {"series": staged_series, "population": staged_population}
_MOST_PHONONS = 2.5  # the series settles up to about one
_MATRIX_PHONONS = 0.15  # at second order; with several orbitals the series stops at order 8
# The largest truncations that are not worth a population's time: of the binding energy, of one,
# of the mass and of the phonon number. They are about three times what the series then misses by.
_ENOUGH = FINE, 0.01, 0.04, 0.03
_GAIN_BY_ORDER = 3  # by which one more order lowers the truncation of a series that settles
_FLAT_BAND = 0.15  # m/m*, below which the curvature's own error counts, as at an inflection
_QUANTUM_GAIN = 0.05  # of its binding, plus two phonons: the most that a bound lies too high


def anticipate(problem: Problem, session: Session, method: str | None) -> None:
    """Starts to compile the series where it is sure to run: an electron on one site binds most."""
    gap = max(problem.threshold - problem.band.energy, 0)
    is_weak = problem.matrices is None and problem.coupling**2 < _MOST_PHONONS * gap**2
    if problem.coupling and (method == "series" or (method is None and is_weak)):
        compile_ahead(problem, session)


def find(problem: Problem, session: Session, budget: Budget, method: str | None) -> Finding:
    if problem.coupling == 0:
        return _free_electron(problem, method or "series")
    if method == "series" or problem.index or not session.features.several_methods:
        return by_series(problem, session, budget)
    state = problem.coherent
    strong = state.bound < problem.band.energy and state.phonons >= _MOST_PHONONS
    if problem.matrices is not None and method is None:
        strong = strong or extent(problem.request.one_phonon).phonons > _MATRIX_PHONONS
    if method == "population" or strong:
        return by_population(problem, session, budget)

    series = by_series(problem, session, budget, give_up=True)
    stopped = series.outcome and series.outcome.interrupted
    if stopped or (session.recall("plan") is None and _is_enough(problem, series, budget)):
        return series
    population = by_population(problem, session, budget)
    if series.doubts:
        has_nothing = np.isnan(population.parts[0].mean) and population.outcome is None
        return (
            series._replace(doubts=series.doubts + population.doubts) if has_nothing else population
        )
    if population.doubts and not is_contested(problem, series.parts):
        if _is_precise(problem, series.parts)[0]:
            return series
        doubt = (
            f"the series leaves a large truncation, and in the population {population.doubts[0]}"
        )
        return series._replace(doubts=[doubt])
    parts = list(map(_with_orders, population.parts, series.parts))
    return population._replace(parts=parts)


def _free_electron(problem: Problem, method: str) -> Finding:
    values = (problem.band.energy, problem.rounding), (1, 0), (1, 0), (0, 0)
    return Finding(
        method, [constant(x, error, problem.request.order // 2) for x, error in values], [], None
    )


def _is_enough(problem: Problem, series: Finding, budget: Budget) -> bool:
    shortfall = series.outcome.shortfall if series.outcome else None  # which no method would mend
    if any(doubt != shortfall for doubt in series.doubts) or is_contested(problem, series.parts):
        return False
    energy = series.parts[0]
    if budget.rel_error:  # which refers to the energy alone
        return fine_enough(problem, energy, budget)
    # Few samples ask for a rough answer, so the orders that their noise hides count as seen.
    hidden = (problem.request.order - order_used(energy)) // 2 if budget.samples else 0
    return bool(_is_precise(problem, series.parts, _GAIN_BY_ORDER**hidden).all())


def _is_precise(problem: Problem, parts: list[Resummed], slack: float = 1) -> np.ndarray:
    energy, _, mass, phonons = parts
    heavy = max(abs(mass.mean), _FLAT_BAND * mass.mean**2)
    sizes = problem.band.energy - energy.mean + 1e3 * energy.rounding, 1, heavy, phonons.mean
    truncations = np.array([part.truncation for part in parts])
    return ~(truncations > slack * np.abs(sizes) * _ENOUGH)


def is_contested(problem: Problem, parts: list[Resummed]) -> bool:
    """Whether a self-trapped state, which the series cannot reach, may lie lower after all."""
    state, (energy, _, _, phonons) = problem.coherent, parts
    if not state.phonons > phonons.mean + TRAPPED_PHONONS:
        return False
    binding = state.binding
    return bool(state.energy - binding * (_QUANTUM_GAIN + 2 / state.phonons) < energy.mean)


def _with_orders(part: Resummed, series: Resummed) -> Resummed:
    names = "by_order", "by_order_error", "by_order_rounding"
    return dataclasses.replace(part, **{name: getattr(series, name) for name in names})
