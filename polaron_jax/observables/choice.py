"""Which method answers, when the user names none: the series where it is enough."""

import dataclasses
from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np

from polaron_jax.failures import Failure
from polaron_jax.methods.population.starts import TRAPPED_PHONONS
from polaron_jax.methods.problem import Finding, Parts, Problem, order_used
from polaron_jax.methods.series.pole import FINE, compile_ahead, fine_enough
from polaron_jax.methods.series.pole import answer as by_series
from polaron_jax.observables.table import named
from polaron_jax.probing.extent import extent
from polaron_jax.probing.one_phonon import OnePhonon
from polaron_jax.results.types import constant
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.session import Session

_MOST_PHONONS = 2.5  # in the coherent state; the series settles up to about one
_MOST_CONTINUUM_PHONONS = 0.8  # of one mode, which that undercounts; this is α = 1.95
_SIGNED_PHONONS = 0.5  # at second order; beyond, a population with signs loses them
_HOPELESS_PHONONS = 0.8  # at second order; beyond, no series with signs has settled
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
    """The rules of docs/polarons.md, in their order."""

    def by(method: str) -> Finding:
        return import_module(named("polaron", method).module).answer(problem, session, budget)

    if problem.coupling == 0:
        return _free_electron(problem, method or "series")
    if problem.index or not session.features.several_methods:
        return by("series")
    if method:
        return by(method)
    series = None
    if not is_strong(problem, lambda: problem.request.one_phonon):
        series = by_series(problem, session, budget, give_up=True)
        went_on = session.recall("plan") or session.recall("field")
        if _was_stopped(series) or (not went_on and is_enough(problem, series, budget)):
            return series
    tried = []
    for method in _all_orders(problem, session):
        tried.append(by(method))
        has_no_pole = Failure.NO_POLE in tried[-1].doubts  # which finite lattices would hide
        if _was_stopped(tried[-1]) or has_no_pole or not _is_lost(tried[-1]):
            break
    best = min(tried[::-1], key=lambda finding: (finding.outcome is None, bool(finding.doubts)))
    return _better(problem, series, best) if series else best


def _was_stopped(finding: Finding) -> bool:
    return bool(finding.outcome and finding.outcome.interrupted)


def is_strong(problem: Problem, states: Callable[[], OnePhonon]) -> bool:
    state = problem.coherent
    model = problem.request.hamiltonian
    most = (
        _MOST_CONTINUUM_PHONONS
        if not model.space.is_periodic and model.branches == 1
        else _MOST_PHONONS
    )
    if state.bound < problem.band.energy and state.phonons >= most:
        return True
    if model.is_crystal:  # the series' training alone takes longer than a population
        return True
    if model.orbitals > 1:
        return extent(states()).phonons > _MATRIX_PHONONS
    return model.vertex_depends_on_k and extent(states()).phonons > _HOPELESS_PHONONS


def _all_orders(problem: Problem, session: Session) -> Iterator[str]:
    """The methods to try, in order."""

    def field_suits() -> bool:
        return may_cancel(problem) and import_module(named("polaron", "field").module).suits(
            problem
        )

    resumes_population = session.recall("plan") and not session.recall("field")
    if not resumes_population and _cancels_strongly(problem) and field_suits():
        yield from ("field", "population")
        return
    yield "population"
    if field_suits():
        yield "field"


def may_cancel(problem: Problem) -> bool:
    """Whether the population's diagrams have signs, which a positive number as vertex rules out."""
    model = problem.request.hamiltonian
    if model.orbitals == 1:
        return model.vertex_depends_on_k
    vertex = problem.request.one_phonon.vertex
    return not np.allclose(vertex, np.abs(vertex[:, :1, :1]) * np.eye(model.orbitals))


def _cancels_strongly(problem: Problem) -> bool:
    return may_cancel(problem) and extent(problem.request.one_phonon).phonons > _SIGNED_PHONONS


def _is_lost(finding: Finding) -> bool:
    """Whether another method may do better. None would reach a `rel_error` below rounding."""
    shortfall = finding.outcome.shortfall if finding.outcome else None
    return any(doubt != shortfall for doubt in finding.doubts)


def _better(problem: Problem, series: Finding, whole: Finding) -> Finding:
    """Of a series that was not enough, and a sum of all orders."""
    if series.doubts:
        has_nothing = np.isnan(whole.parts.energy.mean) and whole.outcome is None
        return series._replace(doubts=series.doubts + whole.doubts) if has_nothing else whole
    if not whole.doubts or is_contested(problem, series.parts):
        return whole._replace(parts=with_orders(whole.parts, series.parts))
    if is_precise(problem, series.parts)[0]:
        return series
    doubt = f"the series leaves a large truncation, and in the {whole.method} {whole.doubts[0]}"
    return series._replace(doubts=[doubt])


def _free_electron(problem: Problem, method: str) -> Finding:
    values = (problem.band.energy, problem.rounding), (1, 0), (1, 0), (0, 0)
    parts = Parts(*(constant(x, error, problem.request.order // 2) for x, error in values))
    return Finding(method, parts, [], None)


def is_enough(problem: Problem, series: Finding, budget: Budget) -> bool:
    if _is_lost(series) or is_contested(problem, series.parts):
        return False
    energy, problem = series.parts.energy, problem._replace(band=series.band or problem.band)
    if budget.rel_error:  # which refers to the energy alone
        return fine_enough(problem, energy, budget)
    # Few samples ask for a rough answer, so the orders that their noise hides count as seen.
    hidden = (problem.request.order - order_used(energy)) // 2 if budget.samples else 0
    return bool(is_precise(problem, series.parts, _GAIN_BY_ORDER**hidden).all())


def is_precise(problem: Problem, parts: Parts, slack: float = 1) -> np.ndarray:
    energy, _, mass, phonons = parts
    heavy = max(abs(mass.mean), _FLAT_BAND * mass.mean**2)
    sizes = problem.band.energy - energy.mean + 1e3 * energy.rounding, 1, heavy, phonons.mean
    truncations = np.array([part.truncation for part in parts])
    return ~(truncations > slack * np.abs(sizes) * _ENOUGH)


def is_contested(problem: Problem, parts: Parts) -> bool:
    """Whether a self-trapped state, which the series cannot reach, may lie lower after all."""
    state, (energy, _, _, phonons) = problem.coherent, parts
    if not state.phonons > phonons.mean + TRAPPED_PHONONS:
        return False
    binding = state.binding
    return bool(state.energy - binding * (_QUANTUM_GAIN + 2 / state.phonons) < energy.mean)


def with_orders(parts: Parts, series: Parts) -> Parts:
    names = "by_order", "by_order_error", "by_order_rounding"
    return Parts._make(
        dataclasses.replace(part, **{name: getattr(other, name) for name in names})
        for part, other in zip(parts, series, strict=True)
    )
