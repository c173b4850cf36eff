"""Combining independent runs of the same physics."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.failures import Failure
from polaron_jax.results import pooling
from polaron_jax.results.continuation import Prior, continued, mobility_warnings, width_doubt
from polaron_jax.results.fields import declarations, pooled
from polaron_jax.results.files import Record, as_record, load
from polaron_jax.results.rows import has_units
from polaron_jax.results.types import Mobility, Result, mobility_fields

_EDGE = 1e-8  # to which a crystal's band edge is found, relative to its momentum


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
    names = [name for name, x in declarations(result).items() if x.merge is pooling.agreed]
    fields = {name: getattr(result, name) for name in names}
    return {"the observable": type(result).__name__, **_given(result.origin.parameters), **fields}


def _given(parameters: dict[str, Any]) -> dict[str, Any]:
    """Without what is there for people, whose last digit the physical constants may change."""
    shown = ["title", *("alpha", "second_order") * (parameters.get("model") == "polar")]
    return {name: value for name, value in parameters.items() if name not in shown}


def _agree(name: str, a: Any, b: Any) -> bool:
    """Whether two runs have the same setting. A fingerprint depends on the hardware's rounding."""
    if name == "program":  # a digest means nothing beside one of another JAX, or beside none
        return not (a and b) or a.split()[:-1] != b.split()[:-1] or a == b
    if name == "fingerprint" and np.shape(a) == np.shape(b):
        return bool(np.allclose(a, b, rtol=1e-5, atol=1e-5 * np.abs(a).max()))
    if name in ("p", "direction") and np.shape(a) == np.shape(b) != ():
        return bool(np.abs(np.subtract(a, b)).max() <= _EDGE * np.abs(a).max())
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
    found, there, here = [], _given(there), _given(here)
    for name in {**here, **there}:
        a, b = there.get(name), here.get(name)
        if a == b or _agree(name, a, b):
            continue
        is_digest = name in ("fingerprint", "program")
        functions = "the model's functions, as their fingerprint shows, are not the same"
        found.append(functions if is_digest else f"{name} is {a} there and {b} here")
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
    if not seeds:
        raise InputError("cannot merge results that sample nothing: one run is as good as two")
    for seed in seeds:
        if seeds.count(seed) > 1:
            raise InputError(
                f"cannot merge: seed {seed} is repeated, so the runs are not independent"
            )
    counts = np.maximum([result.samples for result in results], 1)
    runs = pooling.Runs(results, counts / counts.sum(0))
    return _mobility(runs) if isinstance(first, Mobility) else pooled(runs)


def _mobility(runs: pooling.Runs) -> Mobility:
    """Its ranges follow from what is pooled."""
    if runs.results[0].times is not None:
        runs = runs._replace(results=_on_shared_times(runs.results))
    x = pooled(runs)
    if x.prior is not None:
        return _continued_afresh(x, runs.results)
    fields = mobility_fields("", x.mean, x.error, x.truncation)
    if np.isinf(x.mean):
        fields["low"] = min(run.low for run in runs.results)
    if x.conductivity is not None:
        parts = x.conductivity, x.conductivity_error, x.conductivity_truncation
        fields |= mobility_fields("conductivity", *parts)
    return replace(x, **fields)


def _on_shared_times(results: Sequence[Mobility]) -> list[Mobility]:
    """Each seed may have chosen its own step and duration."""
    times = results[0].times[results[0].times <= min(x.times[-1] for x in results)]
    names = "current", "current_error", "current_truncation"
    return [
        replace(
            x, times=times, **{name: np.interp(times, x.times, getattr(x, name)) for name in names}
        )
        for x in results
    ]


def _continued_afresh(x: Mobility, results: Sequence[Mobility]) -> Mobility:
    """The range is judged again; any other doubt stands."""
    data = x.matsubara, x.correlator, x.correlator_covariance, x.correlator_truncation
    fields, doubt = continued(Prior(**x.prior), *data, x.frequency)
    standing = [run for run in results if not (run.converged or _is_only_too_wide(run))]
    texts = [text for run in standing for text in run.warnings]
    texts += mobility_warnings(x.temperature, doubt, has_units(x))
    return replace(x, **fields, converged=not texts, warnings=tuple(dict.fromkeys(texts)))


def _is_only_too_wide(run: Mobility) -> bool:
    """Whether its one doubt is that which its range would give it."""
    doubt = width_doubt(run.low, run.high)
    return bool(doubt) and all(
        text.endswith(f"has not converged: {doubt}") or text == Failure.CUT_SHORT
        for text in run.warnings
    )
