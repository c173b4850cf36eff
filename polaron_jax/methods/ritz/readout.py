"""From the solved Ritz problem to a `Spectrum`, and how far to trust it."""

import time

import jax
import numpy as np

from polaron_jax import limits
from polaron_jax.failures import Failure
from polaron_jax.methods.lines import Line, polaron_line
from polaron_jax.methods.ritz.solve import Solution, solve, spectral
from polaron_jax.probing.one_phonon import OnePhonon
from polaron_jax.results.statistics import pseudo_values, standard_error
from polaron_jax.results.types import Spectrum
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Task, vertex_unit
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import CURVE_TOLERANCE

_VISIBLE_WEIGHT = 2e-3  # of the lowest pole
_FEW_PHONONS = 0.5
_MOST_PHONONS = 3  # at second order, beyond which no order that is allowed will do
_RIPPLE = 0.01  # of A: what the few poles leave in a continuum, which is no line


def solved(task: Task, states: OnePhonon, z: np.ndarray, estimate: Estimate) -> Solution:
    coupling = float(vertex_unit(jax.device_get(task), np))
    return solve(estimate, states.bare, z, coupling, float(np.finfo(task.p.dtype).eps))


def relative_rounding(task: Task, z: np.ndarray) -> float:
    """Relative: of a peak's position, against its width."""
    return float(4 * np.finfo(task.p.dtype).eps * (task.energy_scale + task.units.blur) / z[0].imag)


def spectral_values(states: OnePhonon, z: np.ndarray, solution: Solution) -> tuple[np.ndarray, ...]:
    mean = spectral(states.bare, z, solution.sigma)
    replicas = pseudo_values(mean, spectral(states.bare, z, solution.left_out))
    return mean, replicas, standard_error(replicas, 0)


def lowest_pole(states: OnePhonon, solution: Solution) -> float:
    poles, count = solution.poles, len(states.bare)
    matrix = np.block([[states.bare, poles.vertex.conj().T], [poles.vertex, np.diag(poles.energy)]])
    energies, vectors = np.linalg.eigh(matrix)
    return energies[np.argmax((np.abs(vectors[:count]) ** 2).sum(0) > _VISIBLE_WEIGHT)]


def _line(states: OnePhonon, solution: Solution, eta: float, cold: float | None) -> Line:
    """`cold` is the polaron's energy at zero temperature, if this solution is a warm one."""
    poles = solution.poles

    def curve(frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = frequency + 1j * eta
        sigma = np.einsum(
            "pa,wp,pb->wab",
            poles.vertex.conj(),
            1 / (z[:, None] - poles.energy),
            poles.vertex,
            optimize=True,
        )
        values = spectral(states.bare, z, sigma)
        return values, _RIPPLE * values

    phonon, strength = np.abs(states.phonon), states.levels()[1].sum(1)
    if cold is None:
        return polaron_line(curve, lowest_pole(states, solution), eta, phonon.mean(), None)
    return polaron_line(
        curve, cold, eta, phonon.mean(), min(strength[states.phonon < 0].sum() ** 0.5, phonon.max())
    )


def _doubt(outcome: Outcome, shares: dict[str, float], order: int, phonons: float) -> str | None:
    if outcome.estimate.failures[Failure.UNRESOLVED]:
        return Failure.UNRESOLVED
    if sum(shares.values()) <= CURVE_TOLERANCE:
        return outcome.shortfall
    can_help = order < limits.SPECTRUM_ORDER and phonons < _MOST_PHONONS
    remedy = "raise the order, or eta" if can_help else "use another method"
    advice = {
        "samples": "use more samples, or a larger eta",
        "order": f"the coupling is too strong for order {order}; {remedy}",
        "basis": "eta is too small for the basis; use a larger eta, or a narrower range",
    }
    cause = max(shares, key=shares.__getitem__)
    if cause == "order" and phonons < _FEW_PHONONS:  # then the coupling is not to blame
        return f"it is uncertain by {sum(shares.values()):.0%}: eta is too small; use a larger one"
    return f"it is uncertain by {sum(shares.values()):.0%}: {advice[cause]}"


def as_spectrum(
    request: Request,
    task: Task,
    states: OnePhonon,
    z: np.ndarray,
    outcome: Outcome,
    solution: Solution,
    eta: float,
    cold: float | None,
) -> Spectrum:
    line = _line(states, solution, z[0].imag, cold)
    units, order = request.units, 2 * len(task.start.real)
    mean, replicas, error = spectral_values(states, z, solution)
    rounding = mean * (relative_rounding(task, z) + request.resolution.error)
    parts = {"samples": error, "order": solution.by_order, "basis": solution.by_basis}
    doubt = _doubt(
        outcome,
        {name: x.sum() / np.abs(mean).sum() for name, x in parts.items()},
        order,
        states.rough_phonons(),
    )
    messages = [f"the spectrum at {request.where} has not converged: {doubt}"] if doubt else []
    shape = request.grid.shape
    matrix = states.bare.shape if len(states.bare) > 1 else ()

    def density(values: np.ndarray) -> np.ndarray:
        return (values.reshape(shape + values.shape[1:]) / units.unit)[()]

    def energy(values: np.ndarray) -> np.ndarray:
        return (values.reshape(shape + matrix) * units.unit)[()]

    return Spectrum(
        mean=density(mean),
        error=density(np.hypot(error, rounding)),
        truncation=density(solution.by_order + solution.by_basis),
        rounding=density(rounding),
        replicas=density(replicas.T),
        sigma=energy(solution.sigma),
        sigma_error=energy(standard_error(pseudo_values(solution.sigma, solution.left_out), 0)),
        converged=not doubt,
        frequency=request.grid[()],
        eta=eta,
        temperature=float(request.temperature),
        p=request.p,
        bare_energies=units.outward(np.linalg.eigvalsh(states.bare)),
        peak=float(units.outward(line.peak)),
        width=units.unit * line.width,
        samples=outcome.samples,
        sampling_seconds=outcome.sampling_seconds,
        setup_seconds=time.perf_counter() - request.started - outcome.fresh_seconds,
        order=order,
        warnings=(*messages, *request.notes),
        origin=request.origin(),
    )
