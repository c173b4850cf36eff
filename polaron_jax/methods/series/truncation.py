"""What the orders beyond the last would add, judged from how the resummed sequence settles."""

import numpy as np

from polaron_jax.methods.finding import Parts
from polaron_jax.methods.series.dyson import Poles, split_variants
from polaron_jax.results.statistics import standard_error
from polaron_jax.results.types import Resummed
from polaron_jax.tolerances import ENERGY_TOLERANCE, SLOWEST_RATIO, WEIGHT_TOLERANCE

_SAFETY = 3.0  # times the geometric tail: enough to cover the exact values in the tests
_UNSEEN_RATIO = 0.5  # assumed where the steps are already lost in noise


def _step_ratio(values: np.ndarray) -> float:
    """By how much the steps of `values` (variants, orders) shrink, where noise lets it be seen."""
    step, replicas, rounding = split_variants(np.diff(values))
    step = np.abs(step[np.isfinite(step)])
    noise = standard_error(replicas, rounding)[len(replicas[0]) - len(step) :]
    seen = np.flatnonzero(step > 3 * noise + 1e-13 * np.abs(values[0, -1]))
    if len(step) < 2:
        return SLOWEST_RATIO
    if len(seen) == 0 or seen[-1] == 0:
        return _UNSEEN_RATIO
    last = seen[-1]
    # Odd and even approximants settle at different rates, so look back two steps as well.
    with np.errstate(divide="ignore"):
        ratios = [(step[last] / step[last - back]) ** (1 / back) for back in (1, 2) if back <= last]
    return min(max(ratios), SLOWEST_RATIO)


def resum(poles: Poles, bare_energy: float, orders: int, energy_rounding: float) -> Parts:
    """At the highest order of `poles`."""

    def from_bare(bare: float, values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.full((len(values), 1), bare), values], axis=1)

    energy, weight = from_bare(bare_energy, poles.energy), from_bare(1, poles.weight)
    others = weight, from_bare(1, poles.mass), from_bare(0, poles.phonons)
    ratio = _step_ratio(energy)
    slowest = max(ratio, _step_ratio(weight))
    return Parts(
        _resummed(energy, ratio, orders, energy_rounding),
        *(_resummed(values, slowest, orders, 0) for values in others),
    )


def _resummed(values: np.ndarray, ratio: float, orders: int, floor: float) -> Resummed:
    steps = np.abs(np.diff(values[0]))
    last = np.fmax(steps[-1], ratio * steps[-2:][0])  # a step may be small by accident
    mean, replicas, rounding = split_variants(values[:, 1:])
    rounding = np.hypot(rounding, floor)
    error = standard_error(replicas, rounding)
    unused = np.full(orders - len(mean), np.nan)
    return Resummed(
        float(mean[-1]),
        float(error[-1]),
        float(_SAFETY * last * ratio / (1 - ratio)),
        float(rounding[-1]),
        np.r_[mean, unused],
        np.r_[error, unused],
        np.r_[rounding, unused],
        replicas[:, -1],
    )


def has_settled(energy: Resummed, weight: Resummed, bare_energy: float) -> bool:
    binding = abs(energy.mean - bare_energy) + 100 * energy.rounding
    return bool(
        energy.truncation + energy.error <= ENERGY_TOLERANCE * binding + energy.rounding
        and weight.truncation + weight.error <= WEIGHT_TOLERANCE * weight.mean
    )
