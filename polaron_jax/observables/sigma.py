"""The self-energy, in imaginary time and in frequency."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError, check_positive, known
from polaron_jax.failures import Failure
from polaron_jax.methods.metropolis.sampler import choose_metropolis
from polaron_jax.methods.series.choice import graph_of, is_long, is_real, sampler_for, time_groups
from polaron_jax.methods.series.frequency import distance_to_continuum
from polaron_jax.models.base import Model
from polaron_jax.observables.assembly import Part, from_outcomes, from_traced
from polaron_jax.probing.flexural import (
    endless_shift,
    is_warm_sheet,
    shift_by_halving,
    with_flexural_cut,
)
from polaron_jax.results.types import SelfEnergy
from polaron_jax.runtime.arguments import as_grid, as_temperature
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request, checked_request
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.sampling.base import Sampler, Task
from polaron_jax.sampling.diagrams import DiagramSampler
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.whole_run import run_traced

METHODS = "integrated", "grouped", "separate"
_FREQUENCY = len(METHODS)  # the purpose of its random numbers, after those of the methods


def sigma_tau(
    key: Any,
    model: Model,
    p: ArrayLike,
    tau: ArrayLike,
    order: int = 6,
    method: str | None = None,
    samples: int | None = None,
    *,
    seconds: float | None = None,
    rel_error: float | None = None,
    diagrams: Any = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> SelfEnergy:
    """Order `order` of Σ(p, τ), for one τ or an array of them.

    `method` is "integrated" (the most efficient, and the default), "grouped" or "separate".
    The budget for each τ is one of `samples` (rounded up to whole rounds), `seconds` and
    `rel_error`. `diagrams` restricts the sum to a subset of `pairings(order)`. With `samples`,
    or no budget, the call works under `jit` and `vmap`, and "integrated" under `grad`.
    """
    method = METHODS[0] if method is None else method
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    budget = Budget(samples, seconds, rel_error)
    grid = _as_times(tau)
    request = checked_request(
        key,
        model,
        p,
        order,
        diagrams=diagrams,
        chains=chains,
        grid=grid,
        checkpoint=checkpoint,
        progress=progress,
    )
    times, groups, padded = _group_times(request, method)
    sampler = _time_sampler(
        request, method, times, padded, budget, long := is_long(request, budget)
    )
    goal = _goal(request, sampler, max(map(len, groups)))
    purpose, fields = METHODS.index(method), {"method": method, "tau": grid}

    if request.traced:
        request.preview.survey  # noqa: B018  (cached here, outside the loop's trace)

        def one(given: Any) -> Estimate:
            return run_traced(sampler, request.task(given[1], purpose, given[0]), samples)

        samples = _traced_samples(request, sampler, budget, goal)
        estimates = jax.lax.map(one, (jnp.arange(len(groups)), jnp.asarray(times)[padded]))
        rows = np.unique(padded, return_index=True)[1]
        return from_traced(request, samples, estimates, rows, fields)

    parts: list[Part] = []
    with request.session(method=method, tau=grid.ravel().tolist()) as session:
        if session.resumes_next_run:  # with the points that it began with, whatever the budget
            long = session.recall("long", False)
            sampler = _time_sampler(request, method, times, padded, budget, long)
        session.note("long", long)
        try:
            for index, (group, rows) in enumerate(zip(groups, padded, strict=True)):
                label = f"{method}, tau = {', '.join(f'{t:g}' for t in grid.ravel()[group][:3])}"
                run = Run(sampler, request.task(times[rows], purpose, index), session, label)
                parts.append(Part(group, run.finish(budget.shared_by(len(group)), goal)))
                if parts[-1].outcome.interrupted:
                    raise Interrupted
        except Interrupted:
            raise Interrupted(from_outcomes(request, parts, fields) if parts else None) from None
    return from_outcomes(request, parts, fields)


def first_time_run(
    model: Model, p: Any, tau: Any, order: int, method: str, chains: int | None, budget: Budget
) -> Run:
    """The run that `sigma_tau` would begin with, to compile it ahead."""
    request = checked_request(0, model, p, order, chains=chains, grid=_as_times(tau))
    times, _, padded = _group_times(request, method)
    task = request.task(times[padded[0]], METHODS.index(method))
    sampler = _time_sampler(request, method, times, padded, budget, is_long(request, budget))
    return Run(sampler, task, Session(None, False), "")


def _time_sampler(
    request: Request, method: str, times: Numbers, padded: np.ndarray, budget: Budget, long: bool
) -> DiagramSampler:
    longest = None if request.staged or known(times) is None else np.max(known(times))  # type: ignore[arg-type]
    if method == "integrated":
        return _fitted(
            request, sampler_for(request, method, padded[0], longest and 1 / longest, long), budget
        )
    graph, orbitals = graph_of(request), request.hamiltonian.orbitals
    chains = choose_metropolis(method, graph, is_real(request, graph), orbitals, request.batch)
    return _fitted(request, chains, budget)


def _fitted(request: Request, sampler: DiagramSampler, budget: Budget) -> DiagramSampler:
    """To the user's budget, unless they have chosen the batch too."""
    return sampler if request.chains else sampler.fitted(budget.samples)


def _goal(request: Request, sampler: DiagramSampler, grid_size: int) -> Goal:
    """A default run takes a fixed number of samples."""
    samples = sampler.default_samples(grid_size, request.model.orbitals) // request.model.cost
    return Goal(samples, _highest_order, fewest=samples)


def _highest_order(so_far: Outcome) -> Report:
    """Of a matrix, the largest entry counts."""
    estimate = so_far.estimate
    parts = estimate.mean, estimate.error, estimate.rounding, np.exp(estimate.log_size)
    value, error, rounding, size = (np.abs(x[:, -1]).reshape(len(x), -1).max(1) for x in parts)
    return Report(value, error, rounding=rounding, size=size)


def _as_times(tau: ArrayLike) -> Numbers:
    grid = as_grid("tau", tau, real=True)
    check_positive("tau", grid)
    return grid


def _group_times(request: Request, method: str) -> tuple[Any, list[np.ndarray], np.ndarray]:
    """The times, and the rows of those that share a run: as they are, and padded to one size."""
    times = (request.grid.ravel() * request.units.unit).astype(request.dtype)
    groups = list(np.arange(len(times))[:, None])
    if method == "integrated" and (numbers := known(times)) is not None:
        groups = time_groups(numbers, request.order)
    size = max(map(len, groups))
    if size > 2:  # few sizes, so that runs share their compiled code
        size += -size % 4
    return times, groups, np.array([np.resize(group, size) for group in groups])


def sigma_omega(
    key: Any,
    model: Model,
    p: ArrayLike,
    omega: ArrayLike,
    order: int = 6,
    samples: int | None = None,
    *,
    temperature: ArrayLike = 0,
    seconds: float | None = None,
    rel_error: float | None = None,
    diagrams: Any = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> SelfEnergy:
    """Order `order` of Σ(p, ω), for complex frequencies or real ones below the threshold.

    The lower orders come from the same sweep, in `by_order` and `covariance`. With a
    `temperature`, in the unit of energy, frequencies must be complex. The other
    arguments are those of `sigma_tau`; the call works under `jit`, `vmap` and `grad` alike.
    """
    budget = Budget(samples, seconds, rel_error)
    grid = as_grid("omega", omega, real=False)
    model = with_flexural_cut(model, as_temperature(temperature, model))
    request = checked_request(
        key,
        model,
        p,
        order,
        diagrams=diagrams,
        chains=chains,
        grid=grid,
        checkpoint=checkpoint,
        temperature=temperature,
        progress=progress,
    )
    if request.is_warm and (not jnp.iscomplexobj(grid) or np.any(known(grid.imag == 0))):
        raise InputError(
            "omega: at a temperature there is no threshold, so a real frequency lies inside the "
            "continuum; add an imaginary part"
        )
    dtype = np.result_type(request.dtype, np.complex64) if jnp.iscomplexobj(grid) else request.dtype
    frequencies = request.units.inward(grid.ravel()).astype(dtype)
    task = request.task(frequencies, _FREQUENCY)
    distances = known(distance_to_continuum(task, jnp if request.traced else np))
    sampler: DiagramSampler = sampler_for(
        request, "frequency", frequencies, None if distances is None else distances.min()
    )
    sampler = _fitted(request, sampler, budget)
    goal = _goal(request, sampler, len(frequencies))
    inside = _inside_continuum(task, request.is_warm)
    fields = {"method": "integrated", "frequency": grid}
    rows = np.arange(len(frequencies))

    if request.traced:
        samples = _traced_samples(request, sampler, budget, goal)
        estimate = run_traced(sampler, task, samples)
        estimate.failures[Failure.IN_CONTINUUM] |= inside[:, None]
        estimates = jax.tree.map(lambda leaf: leaf[None], estimate)
        return from_traced(request, samples, estimates, rows, fields)

    with request.session(frequency=[[z.real, z.imag] for z in grid.ravel().tolist()]) as session:
        outcome = Run(sampler, task, session, "frequency").finish(budget.shared_by(len(rows)), goal)
        if is_warm_sheet(model, request.temperature):
            outcome = _with_flexural_doubt(request, outcome)
        result = from_outcomes(request, [Part(rows, outcome)], fields)
        if outcome.interrupted:
            raise Interrupted(result)
    return result


def _with_flexural_doubt(request: Request, outcome: Outcome) -> Outcome:
    """Σ has no truncation, so a cut that matters more than its error leaves it unconverged."""
    unit, eta = request.units.unit, np.abs(request.grid.imag).min()
    shift = unit * shift_by_halving(request.preview.one_phonon, unit, eta / unit)
    matters = abs(shift) > np.abs(outcome.estimate.error[:, 0]).max()
    return outcome._replace(shortfall=endless_shift(shift)) if matters else outcome


def _inside_continuum(task: Task, is_warm: bool) -> Numbers:
    """Raises where the numbers are known; under `jit`, the result has to carry the failure."""
    margin = (
        1e-5 * task.energy_scale + 2 * np.finfo(task.p.dtype).eps * task.units.blur
    )  # the threshold is found only to about this
    inside = (task.grid.imag == 0) & (is_warm | (task.grid.real >= task.threshold - margin))
    found = known(inside)
    if found is not None and found.any():
        frequency = task.units.outward(float(np.asarray(known(task.grid))[found][0].real))
        threshold = round(float(task.threshold), 5 - int(np.log10(task.energy_scale + 1e-30))) + 0.0
        threshold = task.units.outward(threshold)
        raise InputError(
            f"omega: the real frequency {frequency:g} lies inside the continuum, which starts at "
            f"the threshold {threshold:g}. Go below it, or add an imaginary part, as in "
            f"{frequency:g}+{0.1 * task.units.unit:.1g}j"
        )
    return inside


def _traced_samples(request: Request, sampler: Sampler, budget: Budget, goal: Goal) -> int:
    """In whole rounds."""
    budget.check_traceable(request.checkpoint)
    if (samples := budget.samples or goal.most) > 2**30:
        raise InputError(f"samples is past the limit of {2**30:,} under jit, vmap or grad")
    return samples + -samples % sampler.samples_per_round
