"""Combining independent runs of the same physics.

Runs are weighted by their samples. Weights from their errors would correlate with their means,
and so bias the result.
"""

import dataclasses
import os
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.results.continuation import TOO_WIDE, Prior, continued, mobility_warnings
from polaron_jax.results.files import Record, as_record, load
from polaron_jax.results.rows import Result
from polaron_jax.results.types import (
    PARTS,
    Mobility,
    Origin,
    Quasiparticle,
    Resummed,
    SelfEnergy,
    Spectrum,
    mobility_fields,
)

_MUST_AGREE = ("order", "method", "p", "tau", "frequency", "direction", "eta", "band")


def merge(*runs: Record | Result | str | os.PathLike[str]) -> Record:
    """One record from several files, records or results that differ only in seed and budget."""
    if len(runs) < 2:
        raise InputError("merge needs at least two runs")
    records = [load(r) if isinstance(r, str | os.PathLike) else as_record(r) for r in runs]
    if len(sizes := {len(record.results) for record in records}) > 1:
        raise InputError(f"cannot merge different physics: the runs hold {sorted(sizes)} results")
    merged = [_merge(same) for same in zip(*(record.results for record in records), strict=True)]
    return as_record(merged, merged_from=[record.metadata for record in records])


def _physics(result: Any) -> dict[str, Any]:
    fields = {name: getattr(result, name, None) for name in _MUST_AGREE}
    if isinstance(result, Quasiparticle):  # near a crossover, each seed may choose its own
        del fields["method"]
    return {"the observable": type(result).__name__, **result.origin.parameters, **fields}


def _agree(name: str, a: Any, b: Any) -> bool:
    """Whether two runs have the same setting. A fingerprint depends on the hardware's rounding."""
    if name == "program":  # a digest means nothing beside one of another JAX, or beside none
        return not (a and b) or a.split()[:-1] != b.split()[:-1] or a == b
    if name == "fingerprint" and np.shape(a) == np.shape(b):
        return bool(np.allclose(a, b, rtol=1e-5, atol=1e-5 * np.abs(a).max()))
    return np.array_equal(a, b)


def _difference(name: str, a: Any, b: Any) -> str:
    if name in ("fingerprint", "program"):
        return "the models' functions are not the same"
    if max(np.size(a), np.size(b)) <= 6:
        return f"{name} is {a} in one run and {b} in another"
    if np.shape(a) != np.shape(b):
        return f"{name} has {np.size(a)} values in one run and {np.size(b)} in another"
    at = np.flatnonzero(np.ravel(a) != np.ravel(b))[0]
    return _difference(f"{name}[{at}]", np.ravel(a)[at], np.ravel(b)[at])


def differences(there: dict[str, Any], here: dict[str, Any]) -> list[str]:
    """Between two requests of plain data."""
    found = []
    for name in {**here, **there}:
        a, b = there.get(name), here.get(name)
        if a != b and name not in ("fingerprint", "program"):
            found.append(f"{name} is {a} there and {b} here")
        elif a != b and not _agree(name, a, b):
            found.append("the model's functions, as their fingerprint shows, are not the same")
    return list(dict.fromkeys(found))


def _merge(results: Sequence[Any]) -> Result:
    first = results[0]
    for other in results[1:]:
        here, there = _physics(first), _physics(other)
        for name in {**here, **there}:
            if not _agree(name, here.get(name), there.get(name)):
                raise InputError(
                    "cannot merge different physics: "
                    + _difference(name, here.get(name), there.get(name))
                )
    seeds = [seed for result in results for seed in result.origin.seeds]
    for seed in seeds:
        if seeds.count(seed) > 1:
            raise InputError(
                f"cannot merge: seed {seed} is repeated, so the runs are not independent"
            )
    devices = "+".join(sorted({d for result in results for d in result.origin.device.split("+")}))
    precision = min(result.origin.precision for result in results)
    totals = ("samples", "sampling_seconds", "setup_seconds")
    shared: dict[str, Any] = {name: sum(getattr(r, name) for r in results) for name in totals}
    shared.update(
        origin=Origin(first.origin.physics, tuple(seeds), devices, precision),
        converged=np.logical_and.reduce([result.converged for result in results]),
        warnings=tuple(dict.fromkeys(text for result in results for text in result.warnings)),
    )
    counts = np.maximum([result.samples for result in results], 1)
    weights = counts / counts.sum(0)
    if isinstance(first, SelfEnergy):
        return dataclasses.replace(first, **shared, **_self_energy(results, weights))
    shared.update(converged=bool(shared["converged"]))
    if isinstance(first, Mobility):
        combine = _continued_mobility if first.method == "path" else _mobility
        return dataclasses.replace(first, **shared | combine(results, weights))
    if isinstance(first, Spectrum):
        means = {
            name: _weighted(results, name, weights)
            for name in ("truncation", "sigma", "peak", "width")
        }
        errors = [result.sigma_error for result in results]
        means["sigma_error"] = _errors(errors, np.zeros(np.shape(errors)), weights)
        return dataclasses.replace(first, **shared, **means, **_estimates(results, weights))
    assert isinstance(first, Quasiparticle)
    shared.update(method=max(results, key=lambda result: result.samples).method)
    shared.update(order_used=min(result.order_used for result in results))
    shared.update(bound=min(result.bound for result in results))
    shared.update(sign=float(_weighted(results, "sign", weights)))
    for name in PARTS:
        parts = [getattr(result, name) for result in results]
        truncation = _weighted(parts, "truncation", weights)
        with np.errstate(invalid="ignore"):  # a mass that is only a bound has no finite error
            shared[name] = Resummed(**_estimates(parts, weights), truncation=truncation)
        if any(np.isinf(part.error) for part in parts):
            shared[name] = min((p for p in parts if np.isinf(p.error)), key=lambda p: abs(p.mean))
    return dataclasses.replace(first, **shared)


def _scaled(values: Sequence[Any], weights: np.ndarray) -> np.ndarray:
    stacked = np.array(values)
    return stacked * weights.reshape(weights.shape + (1,) * (stacked.ndim - weights.ndim))


def _weighted(parts: Sequence[Any], name: str, weights: np.ndarray) -> Any:
    return _scaled([getattr(part, name) for part in parts], weights).sum(0)


def _errors(errors: Sequence[Any], roundings: Any, weights: np.ndarray) -> Any:
    """Statistical errors add in quadrature. Rounding errors are the same in every run."""
    if np.iscomplexobj(errors):
        real, imaginary = np.real(errors), np.imag(errors)
        return _errors(list(real), roundings, weights) + 1j * _errors(
            list(imaginary), roundings, weights
        )
    total, rounding = _scaled(errors, weights), _scaled(roundings, weights)
    unit = np.where(total.max(0) > 0, total.max(0), 1)  # squares could leave the range
    statistical = np.maximum((total / unit) ** 2 - (rounding / unit) ** 2, 0).sum(0)
    return np.hypot(unit * np.sqrt(statistical), rounding.sum(0))


def _estimates(parts: Sequence[Any], weights: np.ndarray) -> dict[str, Any]:
    mean = _weighted(parts, "mean", weights)
    # Scaled so that the replicas' mean and scatter still give the mean and its error.
    sizes = [part.replicas.shape[-1] for part in parts]
    deviations = [
        (part.replicas - np.expand_dims(part.mean, -1))
        * np.reshape(weight, np.shape(weight) + (1,) * (part.replicas.ndim - np.ndim(weight)))
        * np.sqrt(sum(sizes) * (sum(sizes) - 1) / (size * (size - 1)))
        for part, weight, size in zip(parts, weights, sizes, strict=True)
    ]
    fields = {
        "mean": mean,
        "error": _errors([p.error for p in parts], [p.rounding for p in parts], weights),
        "rounding": _weighted(parts, "rounding", weights),
        "replicas": np.expand_dims(mean, -1) + np.concatenate(deviations, -1),
    }
    if getattr(parts[0], "by_order", None) is not None:
        roundings = [part.by_order_rounding for part in parts]
        fields.update(
            by_order=_weighted(parts, "by_order", weights),
            by_order_error=_errors([part.by_order_error for part in parts], roundings, weights),
            by_order_rounding=_weighted(parts, "by_order_rounding", weights),
        )
    return fields


def _mobility(results: Sequence[Mobility], weights: np.ndarray) -> dict[str, Any]:
    first = results[0]
    if first.times is not None:  # each seed may have chosen its own step and duration
        times = first.times[first.times <= min(result.times[-1] for result in results)]
        results = [_at_times(result, times) for result in results]

    def combined(name: str) -> Any:
        if not name.endswith("error"):
            return _weighted(results, name, weights)
        errors = [getattr(result, name) for result in results]
        return _errors(errors, np.zeros(np.shape(errors)), weights)

    own = "boltzmann", "times", "current", "tensor", "relaxation", "mean_free", "branch", "rates"
    fields = {n: combined(n) for n, x in vars(first).items() if n.startswith(own) and x is not None}
    fields |= mobility_fields("", *map(combined, ("mean", "error", "truncation")))
    if first.conductivity is not None:
        parts = (combined(f"conductivity{part}") for part in ("", "_error", "_truncation"))
        fields |= mobility_fields("conductivity", *parts)
    return fields


def _at_times(result: Mobility, times: np.ndarray) -> Mobility:
    names = "current", "current_error", "current_truncation"
    curves = {name: np.interp(times, result.times, getattr(result, name)) for name in names}
    return dataclasses.replace(result, times=times, **curves)


def _continued_mobility(results: Sequence[Mobility], weights: np.ndarray) -> dict[str, Any]:
    """The correlators are combined, and then continued afresh."""
    names, first = ("error", "rounding", "replicas"), results[0]
    if len({result.modes for result in results}) > 1:
        raise InputError("cannot merge paths with different numbers of modes")
    parts = [
        SimpleNamespace(mean=r.correlator, **{n: getattr(r, f"correlator_{n}") for n in names})
        for r in results
    ]
    combined = _estimates(parts, weights)
    covariance = _weighted(results, "correlator_covariance", weights**2)
    truncation = _weighted(results, "correlator_truncation", weights)
    fields, doubt = continued(
        Prior(**first.prior),
        first.matsubara,
        combined["mean"],
        covariance,
        truncation,
        first.frequency,
    )
    # The range is judged again; any other doubt stands.
    texts = [text for result in results for text in result.warnings if TOO_WIDE not in text]
    texts = list(dict.fromkeys([*texts, *mobility_warnings(first.temperature, doubt)]))
    fields.update(
        {f"correlator_{name}": combined[name] for name in names}, correlator=combined["mean"]
    )
    fields.update(correlator_covariance=covariance, correlator_truncation=truncation)
    return fields | {"converged": not texts, "warnings": tuple(texts)}


def _self_energy(results: Sequence[SelfEnergy], weights: np.ndarray) -> dict[str, Any]:
    fields = _estimates(results, weights)
    fields.update({n: _weighted(results, n, weights) for n in ("sign", "autocorrelation_time")})
    fields["acceptance"] = {
        move: _scaled([result.acceptance[move] for result in results], weights).sum(0)
        for move in results[0].acceptance
    }
    if results[0].covariance is not None:
        fields["covariance"] = _weighted(results, "covariance", weights**2)
    return fields
