"""A crystal's softest modes, which the walkers do without, and which are added at second order.

With degenerate bands, a walker that carries such a phonon escapes the cancellation among those
without any, and outgrows them. With any band, those lines give the weights a long tail.
"""

import math
from typing import NamedTuple

import numpy as np

from polaron_jax.checks import widen
from polaron_jax.methods.finding import Parts, Verdict, changed, verdict_of
from polaron_jax.methods.lags import too_noisy
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.one_phonon import one_phonon
from polaron_jax.runtime.preview import evaluated
from polaron_jax.runtime.session import Session
from polaron_jax.tolerances import ENERGY_TOLERANCE

_LEAST = 0.6  # meV; softer modes are always among them
_SHARE = 0.01  # of a weakly coupled crystal's second order, which they may hold
_SOFTEST = 0.2  # of the binding energy: no stiffer mode is among them
_QUADRATURE = 0.1  # the relative error of their sum


class SoftModes(NamedTuple):
    energy: float = 0.0
    phonons: float = 0.0
    slow: float = 0.0  # of that energy, from states that lie within the binding of the edge


def without_soft_modes(problem: Problem, session: Session) -> tuple[Problem, SoftModes]:
    request, source = problem.request, problem.request.hamiltonian.source
    cut = _LEAST / request.units.unit
    if request.staged or request.model.space.sites or source.cut_at(cut) is None:
        return problem, SoftModes()
    states = request.preview.one_phonon
    if not problem.is_at_edge:  # where these phonons are real, the edge's value stands in
        states = widen(evaluated(one_phonon, request.hamiltonian, source.edge))  # type: ignore[attr-defined]
    phonon, (energy, count) = states.phonon, states.second_order()
    if request.preview.is_costly_and_weak and problem.is_at_edge:
        share = session.recall("soft-share", _SHARE)
        stiffest = np.quantile(phonon, share, weights=-energy, method="inverted_cdf")
        cut = max(cut, min(stiffest, -_SOFTEST * energy.sum()))
    cut = request.dtype.type(cut)
    request = request.with_source(source.cut_at(cut))  # type: ignore[arg-type]
    slow = np.minimum(-energy, -energy.sum() * count)
    return problem._replace(request=request), SoftModes(
        *(x[phonon <= cut].sum() for x in (energy, count, slow))
    )


def with_soft_modes(problem: Problem, verdict: Verdict, soft: SoftModes) -> Verdict:
    """A slow one acts on the polaron, not on the bare carrier, which changes it by up to 1/Z."""
    if not soft.energy:
        return verdict
    energy, weight, mass, phonons = verdict.parts
    unknown, kept = max(1 / weight.mean - 1, _QUADRATURE), math.exp(-soft.phonons)

    energy = changed(energy, 1, soft.energy, unknown * soft.slow - _QUADRATURE * soft.energy)
    parts = Parts(
        energy,
        changed(weight, kept, 0, unknown * (1 - kept)),
        changed(mass, 1, 0, soft.phonons * mass.mean),
        changed(phonons, 1, soft.phonons, unknown * soft.phonons),
    )
    allowed = ENERGY_TOLERANCE * (problem.band.energy - energy.mean)
    checks = {
        "its softest phonons, which are added at second order, matter too much": (
            energy.truncation > allowed
        ),
        too_noisy("population"): energy.error + energy.truncation > allowed,
    }
    doubts = verdict.doubts or [cause for cause, failed in checks.items() if failed][:1]
    return verdict_of(problem._replace(band=verdict.band), parts, doubts, verdict.sign)
