"""Which sampling method finds the polaron, when the user names none and the clouds cannot."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from polaron_jax.failures import Failure
from polaron_jax.methods.finding import Doubts, Finding, Parts, free_verdict, order_used
from polaron_jax.methods.gradient import of_free_electron
from polaron_jax.methods.problem import Problem
from polaron_jax.methods.series import pole as series
from polaron_jax.methods.series.verdict import fine_parts
from polaron_jax.observables.table import named
from polaron_jax.probing.coherent import TRAPPED_PHONONS
from polaron_jax.probing.extent import extent
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.session import Session

# Phonons at second order, up to which the series settles. A matrix's has fewer orders.
_FEW, _FEW_WITH_ORBITALS = 0.5, 0.15


def _phonons(problem: Problem) -> float:
    return extent(problem.request.preview.one_phonon).phonons


def _has_few_phonons(problem: Problem) -> bool:
    """A costly model's series would still be training when a population is done."""
    model = problem.request.hamiltonian
    few = _FEW if model.orbitals == 1 else _FEW_WITH_ORBITALS
    return not model.is_costly and _phonons(problem) <= few


def _is_weak(problem: Problem) -> bool:
    """The series cannot reach a self-trapped state, so none may compete."""
    return float(problem.coherent.phonons) <= TRAPPED_PHONONS and _has_few_phonons(problem)


def _has_signs(problem: Problem) -> bool:
    """And suits the field. A positive number as vertex gives every diagram the same sign."""
    model = problem.request.hamiltonian
    if model.orbitals == 1:
        may_cancel = model.vertex_depends_on_k
    else:
        vertex = problem.request.preview.one_phonon.vertex
        may_cancel = not np.allclose(vertex, np.abs(vertex[:, :1, :1]) * np.eye(model.orbitals))
    if not may_cancel:
        return False
    from polaron_jax.methods.field.lattices import suits  # SciPy is slow to import

    return suits(problem)


# Each that suits the problem is tried in turn, until one's answer stands.
ORDER: list[tuple[str, Callable[[Problem], bool]]] = [
    ("series", _is_weak),
    ("field", lambda problem: _phonons(problem) > _FEW and _has_signs(problem)),
    ("population", lambda problem: True),
    ("field", _has_signs),
]


def only_method(problem: Problem, session: Session, method: str | None) -> str | None:
    """Where there is nothing to choose."""
    if problem.index or session.finished:  # which only the series has
        return "series"
    # A trace cannot look at the coupling, and the population takes any.
    return method or ("population" if problem.request.staged else None)


def anticipate(problem: Problem, session: Session, method: str | None) -> None:
    """Starts to compile the series where it is about to run."""
    if problem.request.staged or not problem.coupling:
        return
    if method == "series" or (method is None and _has_few_phonons(problem)):
        series.compile_ahead(problem, session)


def find(problem: Problem, session: Session, budget: Budget, method: str | None) -> Finding:
    def by(method: str) -> Finding:
        return import_module(named("polaron", method).module).answer(problem, session, budget)

    if not problem.request.staged and problem.coupling == 0:
        slopes = of_free_electron(problem.index)
        return Finding(method or "series", free_verdict(problem), slopes=lambda _: slopes)
    if method:
        return by(method)
    # A checkpoint goes on with the methods that began it, in their order.
    begun = dict.fromkeys(x for stage in session.stages for x, _ in ORDER if stage.startswith(x))
    tried = {method: by(method) for method in begun}
    for method, suits in ORDER:
        if tried and _stands(problem, [*tried.values()][-1], budget):
            break
        if method not in tried and suits(problem):
            tried[method] = by(method)
    return _best(problem, tried, budget)


def _stands(problem: Problem, finding: Finding, budget: Budget) -> bool:
    """A finite lattice would hide that there is no pole, so no other method is asked then."""
    is_interrupted = finding.outcome and finding.outcome.interrupted
    if is_interrupted or Failure.NO_POLE in finding.verdict.doubts:
        return True
    is_rough = finding.method == "series" and not fine_parts(problem, finding.verdict, budget).all()
    return bool(finding.verdict.converged) and not is_rough


def _best(problem: Problem, tried: dict[str, Finding], budget: Budget) -> Finding:
    """The last that has converged, or else the last that has run."""
    ranked = sorted(tried.values(), key=lambda x: (x.verdict.converged, x.outcome is not None))
    best, first = ranked[-1], tried.get("series")
    if len(tried) == 1 or first is None:
        return best
    if best is not first:
        return _with_orders(best, first.verdict.parts)
    if first.verdict.converged and not fine_parts(problem, first.verdict, budget)[0]:
        other = ranked[-2]
        cause = f"in the {other.method} {other.verdict.doubts[0]}"
        doubts = Doubts([f"the series leaves a large truncation, and {cause}"])
        return first._replace(verdict=first.verdict._replace(converged=False, doubts=doubts))
    return first


def _with_orders(finding: Finding, orders: Parts) -> Finding:
    names, verdict = ("by_order", "by_order_error", "by_order_rounding"), finding.verdict
    parts = Parts._make(
        replace(part, **{name: getattr(other, name) for name in names})
        for part, other in zip(verdict.parts, orders, strict=True)
    )
    used = order_used(parts.energy)
    return finding._replace(verdict=verdict._replace(parts=parts, order_used=used))
