"""A crystal's softest modes, which the walkers do without, and which are added at second order.

With degenerate bands, a walker that carries such a phonon escapes the cancellation among those
without any, and outgrows them. With any band, those lines give the weights a long tail.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.checks import widen
from polaron_jax.methods.problem import Finding, Parts, Problem
from polaron_jax.probing.one_phonon import one_phonon
from polaron_jax.tolerances import ENERGY_TOLERANCE
from polaron_jax.xla.options import quick_jit

_LEAST = 0.6  # meV; softer modes are always among them
_SHARE = 0.01  # of a weakly coupled crystal's second order, which they may hold
_SOFTEST = 0.2  # of the binding energy: no stiffer mode is among them
_QUADRATURE = 0.1  # the relative error of their sum


class SoftModes(NamedTuple):
    energy: float = 0.0
    phonons: float = 0.0
    slow: float = 0.0  # of that energy, from states that lie within the binding of the edge


def without_soft_modes(problem: Problem) -> tuple[Problem, SoftModes]:
    request = problem.request
    if not request.model.is_crystal or request.model.space.sites or request.staged:
        return problem, SoftModes()
    states, cut = request.one_phonon, _LEAST / request.units.unit
    if not problem.is_at_crystals_edge:  # where these phonons are real, the edge's value stands in
        edge = request.hamiltonian.source.edge  # type: ignore[attr-defined]
        states = widen(quick_jit(one_phonon, 0)(request.hamiltonian, edge))
    phonon, (energy, count) = states.phonon, states.second_order()
    if request.is_weak_crystal and problem.is_at_crystals_edge:
        share = np.quantile(phonon, _SHARE, weights=-energy, method="inverted_cdf")
        cut = max(cut, min(share, -_SOFTEST * energy.sum()))
    cut = request.dtype.type(cut)
    tables: Any = request.hamiltonian.source
    request = request.with_source(tables.cut_at(cut))
    slow = np.minimum(-energy, -energy.sum() * count)
    return problem._replace(request=request), SoftModes(
        *(x[phonon <= cut].sum() for x in (energy, count, slow))
    )


def with_soft_modes(problem: Problem, finding: Finding, soft: SoftModes) -> Finding:
    """A slow one acts on the polaron, not on the bare carrier, which changes it by up to 1/Z."""
    if not soft.energy:
        return finding
    energy, weight, mass, phonons = finding.parts
    unknown, kept = max(1 / weight.mean - 1, _QUADRATURE), math.exp(-soft.phonons)

    def changed(part: Any, factor: float, shift: float, truncation: float) -> Any:
        moved = {name: factor * getattr(part, name) + shift for name in ("mean", "replicas")}
        return replace(part, **moved, truncation=part.truncation + abs(truncation))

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
        "the energy's error is too large; use more samples": (
            energy.error + energy.truncation > allowed
        ),
    }
    doubts = finding.doubts or [cause for cause, failed in checks.items() if failed][:1]
    return finding._replace(parts=parts, doubts=doubts)
