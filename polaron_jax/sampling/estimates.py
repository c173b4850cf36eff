"""From the streams' totals to means, errors and checks: in NumPy's float64, or traced in JAX."""

from typing import Any, NamedTuple

import numpy as np

from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.base import STREAMS, DiagramSampler, Sampler, Sums, Task, Tuning
from polaron_jax.sampling.frequency import FrequencySampler, distance_to_continuum
from polaron_jax.sampling.metropolis import BURN_IN_ROUNDS, UPDATES_PER_ROUND, Metropolis
from polaron_jax.sampling.population import estimator
from polaron_jax.sampling.ritz import GROUPS, RitzSampler

FEWEST_EFFECTIVE_POINTS = 50
FEWEST_EFFECTIVE_WINDOWS = 12  # a single round of even weights has 32
# Broad points near the threshold find a peak that training missed. S must hit its diagram too.
FEWEST_DEEP_POINTS = {"grouped": 30, "separate": 500}
DRIFT_LIMIT = 5.0  # standard errors between the early and the late part of a run

NOT_FINITE = "a sample was NaN or overflowed"
OUT_OF_RANGE = "the value leaves the floating-point range"
IN_CONTINUUM = "a real frequency lies inside the continuum"
UNRESOLVED = "the vertex diverges, or is too singular or narrow to integrate; 64 bits may help"


class Totals(NamedTuple):
    rounds: Any
    sums: Sums  # each with the streams on its first axis


class Estimate(NamedTuple):
    """Arrays of shape (grid, channels), unless noted. Values and errors may end in a matrix."""

    mean: Any
    error: Any  # statistical and rounding errors in quadrature
    rounding: Any
    sign: Any
    replicas: Any  # (replicas, grid, channels): independent estimates, whose mean is `mean`
    log_size: Any  # of the integral of the absolute value
    failures: dict[str, Any]  # where each check failed
    acceptance: dict[str, Any]
    autocorrelation_time: Any


def estimate(
    sampler: Sampler,
    task: Task,
    tuning: Tuning,
    totals: Totals,
    early: Totals | None,
    eps: float,
    xp: Any,
) -> Estimate:
    """`early` are the totals at some point in the first half of the run, if there was one."""
    if isinstance(sampler, RitzSampler):
        return _of_matrix_elements(sampler, task, totals)
    if not isinstance(sampler, DiagramSampler):
        return _of_population(task, tuning, totals, xp)
    sums = totals.sums
    samples = totals.rounds * float(sampler.samples_per_round)
    if isinstance(sampler, Metropolis):
        replicas = _ratio_replicas(sums)[:, None, None]
        size = (sums["size"].sum() / sums["norm"].sum())[None, None]
        acceptance, time, failures = _chain_checks(sampler, totals, early, samples, xp)
    else:
        replicas, size = sums["value"] * (STREAMS / samples), sums["size"].sum(0) / samples
        acceptance, time = {}, xp.ones_like(size.sum())
        effective = samples * size**2 < FEWEST_EFFECTIVE_POINTS * sums["square"].sum(0) / samples
        failures = {"a few points carry most of the weight; use more samples": effective}
        if "poles" in sums:
            failures[IN_CONTINUUM] = sums["poles"].sum(0) > 0

    mean, rounding = replicas.mean(0), _relative_rounding(sampler, task, eps, xp) * size
    log_scale = sampler.log_scale(task, tuning, xp) + sampler.log_unit(task, xp)
    log_size = xp.log(xp.where(size > 0, size, 1)) + log_scale
    span = np.finfo(size.dtype)
    # The error, some digits below the value, must be in range as well.
    outside = (log_size > np.log(span.max) - 4) | (log_size < np.log(span.tiny / eps))
    failures[UNRESOLVED] = xp.asarray(task.resolution.failed)
    failures[OUT_OF_RANGE] = (size > 0) & outside
    failures[NOT_FINITE] = ~xp.isfinite(mean).reshape(*size.shape, -1).all(-1) | ~xp.isfinite(size)
    failures["every sample was zero, though the coupling is not"] = (size[:, :1] == 0) & (
        task.coupling > 0
    )
    root = xp.where(size > 0, xp.exp(log_scale / 2), 1)  # halved, as the factor alone may overflow
    failures = {name: xp.broadcast_to(failed, size.shape) for name, failed in failures.items()}
    if mean.ndim > size.ndim:  # a matrix's entries share these
        size, root, rounding = (
            x[..., None, None] + xp.zeros(mean.shape) for x in (size, root, rounding)
        )
    real = xp.real(mean) if sampler.real else xp.abs(mean)
    return Estimate(
        mean * root * root,
        standard_error(replicas, rounding, xp) * root * root,
        rounding * root * root,
        xp.where(size > 0, xp.clip(real / xp.where(size > 0, size, 1), -1, 1), 1),
        replicas * root[None] * root[None],
        log_size,
        failures,
        acceptance,
        time,
    )


def _of_matrix_elements(sampler: RitzSampler, task: Task, totals: Totals) -> Estimate:
    """The replicas are the matrices themselves; their errors mean nothing one by one."""
    replicas = totals.sums["value"] * (GROUPS / (totals.rounds * sampler.samples_per_round))
    failures = {
        NOT_FINITE: ~np.isfinite(replicas.sum()),
        UNRESOLVED: np.bool_(task.resolution.failed),
    }
    return Estimate(replicas.mean(0), None, None, None, replicas, None, failures, {}, None)


def _of_population(task: Task, tuning: Tuning, totals: Totals, xp: Any) -> Estimate:
    sums = totals.sums
    replicas = estimator.replicas(tuning.settings, sums, totals.rounds, xp)
    mean = replicas.mean(0)
    zero = xp.zeros_like(mean)
    effective = sums["size"].sum() ** 2 / sums["square"].sum()
    failures = {
        UNRESOLVED: xp.broadcast_to(task.resolution.failed, mean.shape),
        "the population died out or overflowed": ~xp.isfinite(mean),
        "a few windows carry most of the weight; use more chains or samples": xp.broadcast_to(
            effective < FEWEST_EFFECTIVE_WINDOWS, mean.shape
        ),
    }
    error = standard_error(replicas, 0, xp)
    return Estimate(mean, error, zero, zero + 1, replicas, zero, failures, {}, xp.ones(()))


def _relative_rounding(sampler: DiagramSampler, task: Task, eps: float, xp: Any) -> Any:
    """Rounding that no average removes: of the parameters, and of constants in the kernel."""
    order, scale = sampler.graph.order, task.energy_scale + task.units.blur
    if isinstance(sampler, FrequencySampler):
        distance = distance_to_continuum(task, xp)
        amplification = order * (scale + xp.abs(task.grid)) / distance / 4
    else:
        # τ itself is rounded, and the zero of energy multiplies it on the way back.
        amplification = task.grid * (scale + xp.abs(task.units.zero / task.units.unit))
    return eps / 2 * (2 * order + amplification)[:, None] + order / 2 * task.resolution.error


def _ratio_replicas(sums: Sums) -> Any:
    """The jackknife's pseudo-values of value / norm, to first order, which needs no subtraction
    of nearly equal numbers."""
    ratio = sums["value"].sum() / sums["norm"].sum()
    return ratio + (sums["value"] - ratio * sums["norm"]).ravel() / sums["norm"].mean()


def _chain_checks(
    sampler: Metropolis, totals: Totals, early: Totals | None, samples: Any, xp: Any
) -> tuple[dict[str, Any], Any, dict[str, Any]]:
    sums = totals.sums
    rates = sums["accepted"].sum(0) / xp.maximum(sums["proposed"].sum(0), 1)
    replicas = _ratio_replicas(sums)
    ratio, norm = replicas.mean(), sums["norm"].sum() / samples
    squares, products, norms = sums["moments"].sum(0) / samples
    one_update = (squares - 2 * ratio.real * products + xp.abs(ratio) ** 2 * norms) / norm**2
    varies = one_update > 1e-5 * xp.abs(ratio) ** 2
    time = samples * replicas.var(ddof=1) / len(replicas) / xp.where(varies, one_update, 1)
    time = xp.where(varies, time, 1)
    fewest_deep = FEWEST_DEEP_POINTS["separate" if sampler.separate else "grouped"]
    burn_in = BURN_IN_ROUNDS * UPDATES_PER_ROUND
    failures = {
        "the autocorrelation time is too long for the burn-in; try method 'integrated'": (
            4 * time > burn_in
        ),
        "the chains hardly move; try method 'integrated'": rates[0] < 4 / burn_in,
        "at this tau the chains may miss narrow peaks; use more samples or method 'integrated'": (
            (sums["deep"].sum() < fewest_deep) & (squares > 0)
        ),
    }
    if early is not None:
        late = {name: sums[name] - early.sums[name] for name in ("value", "norm")}
        drift = _ratio_replicas(late) - _ratio_replicas(early.sums)
        noise = xp.sqrt(drift.var(ddof=1) / len(drift)) + 1e-5 * xp.abs(ratio)
        failures["the early and late parts of the run disagree; use more samples"] = (
            xp.abs(drift.mean()) > DRIFT_LIMIT * noise
        )
    return dict(zip(sampler.moves, rates, strict=True)), time, failures
