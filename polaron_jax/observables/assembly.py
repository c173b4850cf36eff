"""Putting the estimates of one or more runs together into a `SelfEnergy`."""

import time
import warnings
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import ConvergenceWarning
from polaron_jax.failures import Failure
from polaron_jax.results.types import SelfEnergy
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.estimates import Estimate

_WASTED_SECONDS = 0.5


class Part(NamedTuple):
    rows: np.ndarray  # of the user's grid; the run's own grid may be padded beyond them
    outcome: Outcome


def _columns(estimate: Estimate, in_frequency: bool, xp: ModuleType) -> dict[str, Any]:
    """A run's fields, each with the run's grid on its first axis."""
    ones = xp.ones(len(estimate.mean), estimate.sign.dtype)
    failed = reduce(xp.logical_or, estimate.failures.values())
    columns = {
        name: getattr(estimate, name)[:, -1] for name in ("mean", "error", "sign", "rounding")
    }
    columns.update(
        converged=~failed.any(1),
        replicas=xp.moveaxis(estimate.replicas[:, :, -1], 0, -1),
        acceptance={move: rate * ones for move, rate in estimate.acceptance.items()},
        autocorrelation_time=estimate.autocorrelation_time * ones,
    )
    if in_frequency:
        deviation = xp.moveaxis(estimate.replicas - estimate.mean[None], 2, -1)
        products = deviation[..., :, None] * deviation[..., None, :].conj()
        covariance = products.mean(0) / (len(deviation) - 1)
        terms = (xp.moveaxis(x, 1, -1) for x in (estimate.mean, estimate.error, estimate.rounding))
        columns.update(zip(("by_order", "by_order_error", "by_order_rounding"), terms, strict=True))
        columns["covariance"] = covariance
    return columns


def _result(
    request: Request, columns: dict[str, Any], fields: dict[str, Any], **more: Any
) -> SelfEnergy:
    shape = fields["tau" if "tau" in fields else "frequency"].shape
    columns = jax.tree.map(lambda column: column.reshape(shape + column.shape[1:])[()], columns)
    count = columns["by_order"].shape[-1] if "by_order" in columns else 1
    orders = tuple(range(request.order - 2 * count + 2, request.order + 1, 2))
    grids = {name: value if name == "method" else value[()] for name, value in fields.items()}
    return SelfEnergy(**columns, **grids, **more, order=request.order, orders=orders)


def from_traced(
    request: Request,
    samples: int,
    estimates: Estimate,
    rows: np.ndarray,
    fields: dict[str, Any],
) -> SelfEnergy:
    """`estimates` are stacked runs; `rows` find the user's grid in their concatenated grids."""

    def columns_of(estimate: Estimate) -> dict[str, Any]:
        # What the host would refuse must not pass as a number here, nor give a gradient.
        fatal = (
            estimate.failures.get(name, False)
            for name in (Failure.NOT_FINITE, Failure.OUT_OF_RANGE, Failure.IN_CONTINUUM)
        )
        poison = jnp.where(reduce(jnp.logical_or, fatal), jnp.nan, 1)
        poison = poison.reshape(poison.shape + (1,) * (estimate.mean.ndim - poison.ndim))
        estimate = estimate._replace(mean=estimate.mean * poison, error=estimate.error * poison)
        return _columns(estimate, "frequency" in fields, jnp)

    stacked = jax.vmap(columns_of)(estimates)
    columns = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[rows], stacked)
    columns["samples"] = jnp.full(len(rows), samples)
    if "tau" in fields:  # a traced τ could not be checked beforehand
        valid = jnp.ravel(fields["tau"]) > 0
        columns["mean"] = (columns["mean"].T * jnp.where(valid, 1, jnp.nan)).T
        columns["converged"] = columns["converged"] & valid
    return _result(request, columns, fields, p=request.p)


def precision_notes(
    request: Request, error: np.ndarray | float, rounding: np.ndarray | float, seconds: float
) -> list[str]:
    """For a run that went on sampling when only rounding was left. Its result is sound."""
    is_limited = np.any(rounding > 0) and np.all(np.real(error) <= 1.1 * rounding)
    if request.dtype != np.float32 or seconds < _WASTED_SECONDS or not is_limited:
        return []
    return [str(Failure.AT_ROUNDING)]


def from_outcomes(request: Request, parts: list[Part], fields: dict[str, Any]) -> SelfEnergy:
    name = "tau" if "tau" in fields else "frequency"
    grid = fields[name].ravel()
    longest = max(len(outcome.history) for _, outcome in parts)
    tables, messages = [], []
    for rows, outcome in parts:
        count = len(rows)
        columns = _columns(outcome.estimate, name == "frequency", np)
        columns = jax.tree.map(lambda column: column[:count], columns)  # noqa: B023
        history = np.zeros((2, count, longest))
        for doubling, (samples, error) in enumerate(outcome.history):
            history[0, :, doubling], history[1, :, doubling] = (
                samples,
                np.abs(error[:count, -1]).reshape(count, -1).max(1),
            )
        columns.update(
            converged=columns["converged"] & (outcome.shortfall is None),
            samples=np.full(count, outcome.samples),
            sampling_seconds=np.full(count, outcome.sampling_seconds / count),
            setup_seconds=np.full(count, outcome.setup_seconds / count),
            history_samples=history[0],
            history_error=history[1],
        )
        tables.append(columns)
        failures = {cause: at[:count].any(1) for cause, at in outcome.estimate.failures.items()}
        if outcome.shortfall:
            failures[outcome.shortfall] = np.ones(count, bool)
        for cause, failed in failures.items():
            if failed.any():
                where = ", ".join(f"{value:g}" for value in grid[rows][failed][:5])
                messages.append(
                    f"{fields['method']} at {name} = {where} has not converged: {cause}"
                )

    rows = np.concatenate([part.rows for part in parts])
    if len(rows) < len(grid):  # interrupted
        fields = {**fields, name: grid[np.sort(rows)]}
    columns = jax.tree.map(lambda *pieces: np.concatenate(pieces)[np.argsort(rows)], *tables)
    # What came before the runs, such as the search for the threshold, is set-up too.
    runs = sum(outcome.setup_seconds + outcome.fresh_seconds for _, outcome in parts)
    columns["setup_seconds"] += (time.perf_counter() - request.started - runs) / len(rows)
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    messages += precision_notes(
        request, columns["error"], columns["rounding"], columns["sampling_seconds"].sum()
    )
    return _result(
        request,
        columns,
        fields,
        p=request.p,
        warnings=(*messages, *request.notes),
        origin=request.origin(),
    )
