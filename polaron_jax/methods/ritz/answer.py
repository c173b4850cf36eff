"""A spectrum by the Ritz method."""

import numpy as np

from polaron_jax.methods.call import Call, delivered, latest
from polaron_jax.methods.ritz.basis import choose_basis, default_lines
from polaron_jax.methods.ritz.readout import (
    as_spectrum,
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
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request, checked_request
from polaron_jax.runtime.session import Session
from polaron_jax.runtime.stopping import Goal, Report

_COSTLY_LINES = 4  # by default, for a costly vertex
_GOAL = 5e-4  # of the summed error, at which a default run ends
_FEWEST_SAMPLES = 1 << 16  # of a default run


def _cold_energy(warm: Request, lines: int, z: np.ndarray) -> float:
    """From a short run at zero temperature, which tells the polaron's line from its satellites."""
    request = checked_request(warm.key, warm.model, warm.p, chains=warm.chains)
    states, on_lattice = request.preview.one_phonon, request.hamiltonian.space.is_periodic
    lines = min(lines, default_lines(states))
    basis = choose_basis(states, z.real, z[0].imag, lines, on_lattice, request.dtype)
    task = request.task(basis.real[0], Purpose.RITZ, 1)._replace(start=basis)
    run = Run(
        choose_ritz(lines, request.model.orbitals, request.batch), task, Session(None, False), ""
    )
    estimate = run.finish(Budget(), Goal(_FEWEST_SAMPLES // 2 // request.model.cost)).estimate
    return lowest_pole(states, solved(task, states, z[:1], estimate))


def answer(call: Call) -> Spectrum:
    request, budget, order, eta = call.request, call.budget, call.order, call.eta
    model, grid = request.model, request.grid
    states = request.preview.one_phonon
    lines = default_lines(states) if order is None else order // 2
    lines = min(lines, _COSTLY_LINES) if order is None and model.is_costly else lines
    z = request.units.inward(grid.ravel() + 1j * float(eta))
    on_lattice = request.hamiltonian.space.is_periodic
    basis = choose_basis(states, z.real, z[0].imag, lines, on_lattice, request.dtype)
    task = request.task(basis.real[0], Purpose.RITZ)._replace(start=basis)
    sampler = choose_ritz(lines, model.orbitals, request.batch)

    @latest
    def solution_of(so_far: Outcome) -> Solution:
        return solved(task, states, z, so_far.estimate)

    def report(so_far: Outcome) -> Report:
        solution = solution_of(so_far)
        mean, _, error = spectral_values(states, z, solution)
        size, truncation = mean.sum(), (solution.by_order + solution.by_basis).sum()
        return Report(
            size, error.sum(), truncation, _GOAL * size, relative_rounding(task, z) * size
        )

    asked = {"order": 2 * lines, "eta": float(eta), "frequency": grid.ravel().tolist()}
    with call.request.session(observable="spectrum", **asked) as session:
        session.enter("spectrum")
        most = sampler.default_samples(model.orbitals) // model.cost
        goal = Goal(most, report, fewest=_FEWEST_SAMPLES * sampler.widening)
        outcome = Run(sampler, task, session, f"spectrum, {request.where}").finish(budget, goal)
        result = as_spectrum(
            request,
            task,
            states,
            z,
            outcome,
            solution_of(outcome),
            float(eta),
            _cold_energy(request, lines, z) if request.is_warm else None,
        )
        return delivered(result, outcome)
