"""The function that users call."""

import os
import time
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import (
    ConvergenceWarning,
    InputError,
    check_order,
    check_positive,
    is_traced,
)
from polaron_jax.models.base import Model
from polaron_jax.models.one_phonon import OnePhonon
from polaron_jax.models.spaces import BrillouinZone
from polaron_jax.observables.extent import extent, one_phonon_states
from polaron_jax.observables.request import Request, as_grid
from polaron_jax.observables.spectrum.basis import choose_basis, default_lines
from polaron_jax.observables.spectrum.solve import Solution, solve, spectral
from polaron_jax.results.statistics import standard_error
from polaron_jax.results.types import Spectrum
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.session import Interrupted, library_session
from polaron_jax.sampling.base import Task, vertex_unit
from polaron_jax.sampling.choice import choose_ritz, default_points
from polaron_jax.sampling.estimates import UNRESOLVED, Estimate

_PURPOSE = 8  # of its random numbers, after those of the quasiparticle
_TOLERANCE = 0.1  # of the summed uncertainty over the summed A; the miss is about half of that
_TAILS = 8  # times η, on each side of a default range
_VISIBLE_WEIGHT, _VISIBLE_HEIGHT = 2e-3, 0.3  # of the lowest peak, without and with a temperature


def spectrum(
    key: Any,
    model: Model,
    p: ArrayLike,
    frequency: ArrayLike,
    *,
    eta: float,
    temperature: float = 0,
    order: int | None = None,
    samples: int | None = None,
    seconds: float | None = None,
    rel_error: float | None = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Spectrum:
    """The spectral function A(p, ω + iη) at the real frequencies `frequency`.

    `temperature` is in the model's unit of energy. The states have up to `order` / 2 phonons, by
    default as many as the coupling needs. The budget is for the whole grid, and `rel_error` refers
    to its summed error over its summed A. The other arguments are those of `sigma_tau`.
    """
    budget, grid = Budget(samples, seconds, rel_error), as_grid("frequency", frequency, real=True)
    _check_eta(eta)
    if order is not None:
        check_order(order, limits.SPECTRUM_ORDER)
    request = Request(key, model, p, 2, chains=chains, grid=grid, temperature=temperature)
    if request.traced or is_traced(eta):
        raise InputError("spectrum cannot run under jit, vmap or grad; there, use sigma_omega")
    states = one_phonon_states(request)
    lines = default_lines(states) if order is None else order // 2
    z = request.units.inward(grid.ravel() + 1j * float(eta))
    on_lattice = isinstance(request.ready.space, BrillouinZone)
    basis = choose_basis(states, z.real, z[0].imag, lines, on_lattice, request.dtype)
    task = request.task(basis.real[0], _PURPOSE)._replace(start=basis)
    sampler = choose_ritz(lines, model.orbitals, chains, request.device)

    def precision(estimate: Estimate) -> Precision:
        mean, _, error = _values(states, z, _solved(task, states, z, estimate))
        return Precision(mean.sum(), error.sum(), _rounding(task, z) * mean.sum(), mean.sum())

    asked = {"order": 2 * lines, "eta": float(eta), "frequency": grid.ravel().tolist()}
    with library_session(
        checkpoint, request.identity(observable="spectrum", **asked), progress
    ) as session:
        session.enter("spectrum")
        outcome = Run(sampler, task, session, f"spectrum, {request.where}").finish(
            budget.or_samples(default_points(sampler, model.orbitals)),
            precision if rel_error else None,
        )
        result = _conclude(request, task, states, z, outcome, float(eta))
        for message in result.warnings[: not result.converged]:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if outcome.interrupted:
            raise Interrupted(result)
    return result


def default_grid(model: Model, momenta: np.ndarray, eta: float, temperature: float) -> np.ndarray:
    """Frequencies that hold nearly all of the spectrum at each of `momenta`, and resolve η."""
    _check_eta(eta)
    ends: list[float] = []
    for p in momenta:
        request = Request(0, model, p, 2, temperature=temperature)
        ends += map(request.units.outward, extent(one_phonon_states(request))[:2])
    low, high = min(ends) - _TAILS * eta, max(ends) + _TAILS * eta
    return np.linspace(low, high, int(np.clip(3 * (high - low) / eta, 101, limits.GRID_POINTS)))


def _check_eta(eta: float) -> None:
    check_positive("eta", eta)
    if np.ndim(eta):
        raise InputError("eta must be one number")


def _solved(task: Task, states: OnePhonon, z: np.ndarray, estimate: Estimate) -> Solution:
    coupling = float(vertex_unit(jax.device_get(task), np))
    return solve(estimate, states.bare, z, coupling, float(np.finfo(task.p.dtype).eps))


def _rounding(task: Task, z: np.ndarray) -> float:
    """Relative: of a peak's position, against its width."""
    return float(4 * np.finfo(task.p.dtype).eps * (task.energy_scale + task.units.blur) / z[0].imag)


def _jackknife(mean: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    return mean - (len(left_out) - 1) * (left_out - left_out.mean(0))


def _values(states: OnePhonon, z: np.ndarray, solution: Solution) -> tuple[np.ndarray, ...]:
    mean = spectral(states.bare, z, solution.sigma)
    replicas = _jackknife(mean, spectral(states.bare, z, solution.left_out))
    return mean, replicas, standard_error(replicas, 0)


def _lowest_peak(states: OnePhonon, solution: Solution, eta: float, is_warm: bool) -> float:
    poles, count = solution.poles, len(states.bare)
    matrix = np.block([[states.bare, poles.vertex.conj().T], [poles.vertex, np.diag(poles.energy)]])
    energies, vectors = np.linalg.eigh(matrix)
    weights = (np.abs(vectors[:count]) ** 2).sum(0)
    if not is_warm:
        return energies[np.argmax(weights > _VISIBLE_WEIGHT)]
    x = np.linspace(energies[0] - eta, energies[weights > weights.max() / 100][-1] + eta, 2048)
    heights = 1 / ((x[:, None] - energies) ** 2 + eta**2) @ weights
    return x[np.argmax((np.diff(heights) < 0) & (heights[:-1] > _VISIBLE_HEIGHT * heights.max()))]


def _doubt(outcome: Outcome, shares: dict[str, float], order: int) -> str | None:
    if outcome.estimate.failures[UNRESOLVED]:
        return UNRESOLVED
    if sum(shares.values()) <= _TOLERANCE:
        return outcome.shortfall
    advice = {
        "samples": "use more samples, or a larger eta",
        "order": f"the coupling is too strong for order {order}; raise the order, or eta",
        "basis": "eta is too small for the basis; use a larger eta, or a narrower range",
    }
    cause = max(shares, key=shares.__getitem__)
    return f"it is uncertain by {sum(shares.values()):.0%}: {advice[cause]}"


def _conclude(
    request: Request, task: Task, states: OnePhonon, z: np.ndarray, outcome: Outcome, eta: float
) -> Spectrum:
    solution, units, order = (
        _solved(task, states, z, outcome.estimate),
        request.units,
        2 * len(task.start.real),
    )
    mean, replicas, error = _values(states, z, solution)
    rounding = mean * (_rounding(task, z) + request.resolution.error)
    parts = {"samples": error, "order": solution.by_order, "basis": solution.by_basis}
    doubt = _doubt(outcome, {name: x.sum() / mean.sum() for name, x in parts.items()}, order)
    messages = [f"the spectrum at {request.where} has not converged: {doubt}"] if doubt else []
    shape = request.grid.shape
    matrix = states.bare.shape if len(states.bare) > 1 else ()

    def density(values: np.ndarray) -> Any:
        return (values.reshape(shape + values.shape[1:]) / units.unit)[()]

    def energy(values: np.ndarray) -> Any:
        return (values.reshape(shape + matrix) * units.unit)[()]

    return Spectrum(
        mean=density(mean),
        error=density(np.hypot(error, rounding)),
        truncation=density(solution.by_order + solution.by_basis),
        rounding=density(rounding),
        replicas=density(replicas.T),
        sigma=energy(solution.sigma),
        sigma_error=energy(standard_error(_jackknife(solution.sigma, solution.left_out), 0)),
        converged=not doubt,
        frequency=request.grid[()],
        eta=eta,
        temperature=float(request.temperature),
        p=np.ravel(np.asarray(request.p, float)),
        bare_energies=units.outward(np.linalg.eigvalsh(states.bare)),
        peak=float(units.outward(_lowest_peak(states, solution, z[0].imag, request.is_warm))),
        samples=outcome.samples,
        sampling_seconds=outcome.sampling_seconds,
        setup_seconds=time.perf_counter() - request.started - outcome.fresh_seconds,
        order=order,
        warnings=(*messages, *request.notes),
        origin=request.origin(),
    )
