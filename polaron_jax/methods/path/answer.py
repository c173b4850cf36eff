"""The mobility of a polar continuum, from sampled paths."""

from polaron_jax import limits
from polaron_jax.checks import InputError
from polaron_jax.methods.call import Call, delivered
from polaron_jax.methods.path.action import best_gaussian
from polaron_jax.methods.path.boltzmann import boltzmann_mobility
from polaron_jax.methods.path.medium import Medium, medium_of
from polaron_jax.methods.path.prior import prior_of
from polaron_jax.methods.path.readout import (
    Correlator,
    correlator_of,
    default_trajectories,
    path_start,
)
from polaron_jax.methods.path.sampler import TRAJECTORIES, choose_path
from polaron_jax.randomness import Purpose
from polaron_jax.results.continuation import continued, mobility_warnings, narrowing
from polaron_jax.results.types import Mobility
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.tolerances import ENERGY_TOLERANCE

_COLDEST = 500  # ω / T, beyond which Boltzmann's mobility leaves the floating-point range
_HOTTEST = 300  # T / ω
# A default run ends once the rest of it would narrow the range by less than this share, and the
# first correlator has this relative error.
_WORTHWHILE, _ENOUGH = 0.05, 5e-4


def answer(call: Call) -> Mobility:
    request, budget, vector = call.request, call.budget, call.direction
    temperature = request.temperature
    medium = medium_of(request.model, vector)
    beta, unit = _inverse_temperature(temperature, medium), medium.energy_unit
    gaussian, boltzmann = best_gaussian(medium, beta), boltzmann_mobility(medium, beta)
    prior, start = (
        prior_of(medium, gaussian, boltzmann),
        path_start(medium, gaussian, request.dtype),
    )
    grid = call.frequencies(unit * (4 + 2 / beta + medium.alphas.sum() ** 2 / 3))
    sampler, matsubara = (
        choose_path(len(start.coarse.free), request.batch),
        unit * gaussian.matsubara,
    )

    most = sampler.widening * default_trajectories(start)

    def found(so_far: Outcome) -> Correlator:
        return correlator_of(so_far.estimate, start, int(so_far.samples) // TRAJECTORIES)

    def report(so_far: Outcome) -> Report:
        first = found(so_far)
        data = matsubara[: len(first.mean)], first.mean, first.covariance, first.truncation
        is_early, useful = any(so_far.estimate.failures.values()), _ENOUGH * first.mean[0]
        if not (is_early or budget.rel_error) and first.error[0] < useful:
            is_early = narrowing(prior, *data, most / so_far.samples) >= _WORTHWHILE
        return Report(
            first.mean[0], first.error[0], 0, useful, first.rounding[0], is_early=is_early
        )

    with call.request.session(observable="mobility", direction=vector.tolist()) as session:
        session.enter("mobility")
        run = Run(
            sampler,
            request.bare_task(Purpose.PATH, 0, start),
            session,
            f"mobility, {request.warmth}",
        )
        outcome = run.finish(budget, Goal(most, report))
        correlator = found(outcome)
        matsubara = matsubara[: len(correlator.mean)]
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
            warnings=(
                *mobility_warnings(temperature, doubt, request.model.has_units),
                *request.notes,
            ),
            **call.provenance(outcome),
        )
        return delivered(result, outcome)


def _inverse_temperature(temperature: float, medium: Medium) -> float:
    if not medium.alphas.sum() > 1e-12:
        raise InputError("the model has no polar coupling, so its mobility is infinite")
    if medium.alphas.sum() > limits.PATH_ALPHA:
        raise InputError(
            f"alpha = {medium.alphas.sum():.3g} is past the path's limit of {limits.PATH_ALPHA}"
        )
    low, high = medium.energy_unit / _COLDEST, medium.energy_unit * medium.omega.min() * _HOTTEST
    if not low <= temperature <= high:
        raise InputError(
            f"temperature must lie from {low:.3g} to {high:.3g}, not at {temperature:g}"
        )
    return medium.energy_unit / float(temperature)


def _doubt(outcome: Outcome, correlator: Correlator) -> str | None:
    allowed = ENERGY_TOLERANCE * correlator.mean[0]
    checks = {
        **outcome.estimate.failures,
        "the path needs more modes than the limit; raise the temperature": correlator.truncation[0]
        > allowed,
        "the correlator's error is too large; use more samples": correlator.error[0] > allowed,
    }
    return next((cause for cause, failed in checks.items() if failed), outcome.shortfall)
