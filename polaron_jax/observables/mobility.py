"""The mobility and the optical conductivity of one carrier in a polar crystal."""

import os
import time
import warnings
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from polaron_jax.checks import ConvergenceWarning, InputError, check_positive, is_traced
from polaron_jax.methods.path.action import best_gaussian
from polaron_jax.methods.path.medium import Medium, medium_of
from polaron_jax.methods.path.readout import (
    Correlator,
    correlator_of,
    default_trajectories,
    path_start,
)
from polaron_jax.methods.path.sampler import TRAJECTORIES, choose_path
from polaron_jax.methods.problem import unit_vector
from polaron_jax.models.base import Model
from polaron_jax.results.continuation import continued, mobility_warnings
from polaron_jax.results.types import Mobility
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.request import Request, as_grid
from polaron_jax.runtime.session import Interrupted, library_session
from polaron_jax.sampling.estimates import Estimate

_PURPOSE = 10  # of its random numbers, after those of the field
_COLDEST = 500  # ω / T, beyond which Boltzmann's mobility leaves the floating-point range
_HOTTEST = 300  # T / ω
_ENOUGH = 1e-5  # of the first correlator: the error at which a default run ends early
_TOLERANCE = 0.01  # of the same: the largest uncertainty of a converged result


def mobility(
    key: Any,
    model: Model,
    temperature: float,
    frequency: ArrayLike | None = None,
    samples: int | None = None,
    *,
    direction: ArrayLike | None = None,
    seconds: float | None = None,
    rel_error: float | None = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Mobility:
    """The mobility that polar phonons allow, to all orders, in a `Frohlich` or `PolarCrystal`.

    `temperature` and `frequency` are in the model's unit of energy. `direction` is that of the
    current, by default the first axis. `samples` counts paths, and `rel_error` refers to the first
    correlator. The other arguments are those of `sigma_tau`.
    """
    # SciPy is slow to import.
    from polaron_jax.methods.path.boltzmann import boltzmann_mobility
    from polaron_jax.methods.path.prior import prior_of

    budget, request = Budget(samples, seconds, rel_error), Request(key, model, 0, 2, chains=chains)
    if request.traced or is_traced((temperature, frequency, direction)):
        raise InputError("mobility cannot run under jit, vmap or grad")
    vector = unit_vector(direction if model.dim == 3 else None, request)
    medium = medium_of(request.model, vector)
    beta, unit = _inverse_temperature(temperature, medium), medium.energy_unit
    gaussian, boltzmann = best_gaussian(medium, beta), boltzmann_mobility(medium, beta)
    prior, start = (
        prior_of(medium, gaussian, boltzmann),
        path_start(medium, gaussian, request.dtype),
    )
    grid = _frequencies(frequency, unit * (4 + 2 / beta + medium.alphas.sum() ** 2 / 3))
    sampler = choose_path(len(start.coarse.free), request.batch)

    def found(estimate: Estimate) -> Correlator:
        return correlator_of(estimate, start, run.tally.rounds * run.per_round // TRAJECTORIES)

    def precision(estimate: Estimate) -> Precision:
        first = found(estimate)
        return Precision(first.mean[0], first.error[0], first.rounding[0], first.mean[0])

    def is_enough(estimate: Estimate) -> bool:
        first = found(estimate)
        return first.error[0] < _ENOUGH * first.mean[0]

    asked = {
        "observable": "mobility",
        "temperature": float(temperature),
        "direction": vector.tolist(),
    }
    with library_session(checkpoint, request.identity(**asked), progress) as session:
        session.enter("mobility")
        run = Run(
            sampler,
            request.bare_task(_PURPOSE, 0, start),
            session,
            f"mobility, T = {temperature:g}",
        )
        outcome = run.finish(
            budget.or_samples(default_trajectories(start)),
            precision,
            abandon=is_enough if budget == Budget() else None,
        )
        correlator = found(outcome.estimate)
        matsubara = unit * gaussian.matsubara[: len(correlator.mean)]
        fields, doubt = continued(
            prior, matsubara, correlator.mean, correlator.covariance, correlator.truncation, grid
        )
        doubt = _doubt(outcome, correlator) or doubt
        result = Mobility(
            **fields,
            **{
                f"correlator_{name}": getattr(correlator, name)
                for name in ("error", *Correlator._fields[1:])
            },
            boltzmann=boltzmann * medium.mobility_unit,
            frequency=grid[()],
            matsubara=matsubara,
            correlator=correlator.mean,
            prior=prior._asdict(),
            temperature=float(temperature),
            direction=vector,
            modes=len(start.fine.free),
            converged=not doubt,
            samples=outcome.samples,
            sampling_seconds=outcome.sampling_seconds,
            setup_seconds=time.perf_counter() - request.started - outcome.fresh_seconds,
            warnings=mobility_warnings(temperature, doubt),
            origin=request.origin(temperature=float(temperature)),
        )
        for message in result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if outcome.interrupted:
            raise Interrupted(result)
    return result


def _inverse_temperature(temperature: float, medium: Medium) -> float:
    check_positive("temperature", temperature)
    if np.ndim(temperature):
        raise InputError("temperature must be one number")
    if not medium.alphas.sum() > 1e-12:
        raise InputError("the model has no polar coupling, so its mobility is infinite")
    low, high = medium.energy_unit / _COLDEST, medium.energy_unit * medium.omega.min() * _HOTTEST
    if not low <= temperature <= high:
        raise InputError(
            f"temperature must lie from {low:.3g} to {high:.3g}, not at {temperature:g}"
        )
    return medium.energy_unit / float(temperature)


def _frequencies(frequency: ArrayLike | None, highest: float) -> np.ndarray:
    """By default denser near zero, for the Drude peak."""
    if frequency is None:
        return float(f"{highest:.2g}") * np.linspace(0, 1, 201) ** 2
    return as_grid("frequency", frequency, real=True)


def _doubt(outcome: Outcome, correlator: Correlator) -> str | None:
    allowed = _TOLERANCE * correlator.mean[0]
    checks = {
        **outcome.estimate.failures,
        "the path needs more modes than the limit; raise the temperature": correlator.truncation[0]
        > allowed,
        "the correlator's error is too large; use more samples": correlator.error[0] > allowed,
    }
    return next((cause for cause, failed in checks.items() if failed), outcome.shortfall)
