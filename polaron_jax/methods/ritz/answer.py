"""A spectrum by the Ritz method."""

from dataclasses import replace

import numpy as np

from polaron_jax.methods.call import Call, delivered
from polaron_jax.methods.ritz.basis import choose_basis, default_lines
from polaron_jax.methods.ritz.readout import (
    as_spectrum,
    is_sampled_enough,
    lowest_pole,
    relative_rounding,
    solved,
    spectral_values,
)
from polaron_jax.methods.ritz.sampler import choose_ritz
from polaron_jax.methods.ritz.solve import Solution
from polaron_jax.randomness import Purpose
from polaron_jax.results.types import Spectrum
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Precision, Run
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.session import Session
from polaron_jax.sampling.estimates import Estimate

_COSTLY_LINES = 4  # by default, for a crystal
_FEWEST_SAMPLES = 1 << 16  # of a default run


def _cold_energy(warm: Request, lines: int, z: np.ndarray) -> float:
    """From a short run at zero temperature, which tells the polaron's line from its satellites."""
    request = replace(warm, temperature=0, checkpoint=None)
    states, on_lattice = request.one_phonon, request.hamiltonian.space.is_periodic
    lines = min(lines, default_lines(states))
    basis = choose_basis(states, z.real, z[0].imag, lines, on_lattice, request.dtype)
    task = request.task(basis.real[0], Purpose.RITZ, 1)._replace(start=basis)
    run = Run(
        choose_ritz(lines, request.model.orbitals, request.batch), task, Session(None, False), ""
    )
    estimate = run.finish(
        Budget().or_samples(_FEWEST_SAMPLES // 2, request.model.cost), None
    ).estimate
    return lowest_pole(states, solved(task, states, z[:1], estimate))


def answer(call: Call) -> Spectrum:
    request, budget, order, eta = call.request, call.budget, call.order, call.eta
    model, grid = request.model, request.grid
    states = request.one_phonon
    lines = default_lines(states) if order is None else order // 2
    lines = min(lines, _COSTLY_LINES) if order is None and model.is_crystal else lines
    z = request.units.inward(grid.ravel() + 1j * float(eta))
    on_lattice = request.hamiltonian.space.is_periodic
    basis = choose_basis(states, z.real, z[0].imag, lines, on_lattice, request.dtype)
    task = request.task(basis.real[0], Purpose.RITZ)._replace(start=basis)
    sampler = choose_ritz(lines, model.orbitals, request.batch)

    solutions: dict[int, Solution] = {}  # the last one, which takes as long as several rounds

    def solution_of(estimate: Estimate) -> Solution:
        if run.tally.rounds not in solutions:
            solutions.clear()
            solutions[run.tally.rounds] = solved(task, states, z, estimate)
        return solutions[run.tally.rounds]

    def has_enough(estimate: Estimate) -> bool:
        is_due = run.tally.rounds * run.per_round >= _FEWEST_SAMPLES * run.sampler.widening
        return is_due and is_sampled_enough(states, z, solution_of(estimate))

    def precision(estimate: Estimate) -> Precision:
        mean, _, error = spectral_values(states, z, solution_of(estimate))
        return Precision(
            mean.sum(), error.sum(), relative_rounding(task, z) * mean.sum(), mean.sum()
        )

    asked = {"order": 2 * lines, "eta": float(eta), "frequency": grid.ravel().tolist()}
    with call.session(observable="spectrum", **asked) as session:
        session.enter("spectrum")
        run = Run(sampler, task, session, f"spectrum, {request.where}")
        outcome = run.finish(
            budget.or_samples(sampler.default_samples(model.orbitals), model.cost),
            precision if budget.rel_error else None,
            abandon=has_enough if budget == Budget() else None,
        )
        result = as_spectrum(
            request,
            task,
            states,
            z,
            outcome,
            solution_of(outcome.estimate),
            float(eta),
            _cold_energy(request, lines, z) if request.is_warm else None,
        )
        return delivered(result, outcome)
