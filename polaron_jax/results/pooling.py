"""The rules by which a field of independent runs becomes one.

Runs are weighted by their samples. Weights from their errors would correlate with their means,
and so bias the result.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Runs(NamedTuple):
    results: Sequence[Any]
    weights: np.ndarray  # (runs, ...), which add up to one

    def values(self, name: str) -> list[Any]:
        return [getattr(result, name) for result in self.results]

    def weighted(self, values: Sequence[Any], power: int = 1) -> np.ndarray:
        """(runs, ...), before their sum."""
        stacked, weights = np.array(values), self.weights**power
        return stacked * weights.reshape(weights.shape + (1,) * (stacked.ndim - weights.ndim))


Rule = Callable[[Runs, str], Any]


def first(runs: Runs, name: str) -> Any:
    return runs.values(name)[0]


def agreed(runs: Runs, name: str) -> Any:
    """Runs that differ in such a field are refused beforehand."""
    return first(runs, name)


def of_longest(runs: Runs, name: str) -> Any:
    return runs.values(name)[runs.weights.argmax()]


def total(runs: Runs, name: str) -> Any:
    return sum(runs.values(name))


def least(runs: Runs, name: str) -> Any:
    return min(runs.values(name))


def every(runs: Runs, name: str) -> Any:
    values = runs.values(name)
    return all(values) if isinstance(values[0], bool) else np.logical_and.reduce(values)


def union(runs: Runs, name: str) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(item for items in runs.values(name) for item in items))


def mean(runs: Runs, name: str) -> Any:
    values = runs.values(name)
    if isinstance(values[0], dict):
        return {key: runs.weighted([x[key] for x in values]).sum(0) for key in values[0]}
    return runs.weighted(values).sum(0)


def covariance(runs: Runs, name: str) -> Any:
    return runs.weighted(runs.values(name), 2).sum(0)


def error(rounding: str | None = None) -> Rule:
    """Statistical errors add in quadrature. The field `rounding` is the same in every run."""

    def rule(runs: Runs, name: str) -> Any:
        errors = runs.weighted(runs.values(name))
        fixed = runs.weighted(runs.values(rounding)) if rounding else np.zeros(errors.shape)
        if np.iscomplexobj(errors):
            return _in_quadrature(errors.real, fixed) + 1j * _in_quadrature(errors.imag, fixed)
        return _in_quadrature(errors, fixed)

    return rule


def _in_quadrature(errors: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    unit = np.where(errors.max(0) > 0, errors.max(0), 1)  # squares could leave the range
    statistical = np.maximum((errors / unit) ** 2 - (rounding / unit) ** 2, 0).sum(0)
    return np.hypot(unit * np.sqrt(statistical), rounding.sum(0))


def replicas(of: str = "mean") -> Rule:
    """All of them, scaled so that their mean and scatter still give the mean and its error."""

    def rule(runs: Runs, name: str) -> np.ndarray:
        sets = runs.values(name)
        count, deviations = sum(each.shape[-1] for each in sets), []
        for each, centre, weight in zip(sets, runs.values(of), runs.weights, strict=True):
            size = each.shape[-1]
            scale = weight * np.sqrt(count * (count - 1) / (size * (size - 1)))
            deviations.append(((each - np.expand_dims(centre, -1)).T * np.transpose(scale)).T)
        return np.expand_dims(mean(runs, of), -1) + np.concatenate(deviations, -1)

    return rule
