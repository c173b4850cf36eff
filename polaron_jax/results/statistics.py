"""Errors from replicas, and how they are written. The jackknife is Quenouille's and Tukey's."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from polaron_jax.arrays import Numbers


def standard_error(replicas: Numbers, rounding: Numbers | float, xp: ModuleType = np) -> Any:
    """Of the mean over the first axis; for complex values, of each part."""
    if xp.iscomplexobj(replicas):
        real, imaginary = (standard_error(x, rounding, xp) for x in (replicas.real, replicas.imag))
        return real + 1j * imaginary
    variance = replicas.var(0, ddof=1) / len(replicas) + rounding**2
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def with_error(mean: Any, error: Any) -> str:
    """A value and its error as in 19.595(4) or 3.7247(12)e+04."""
    if np.iscomplexobj(mean):
        real, imaginary = with_error(mean.real, error.real), with_error(abs(mean.imag), error.imag)
        return f"{real} {'-' if mean.imag < 0 else '+'} {imaginary}i"
    mean, error = float(mean), float(error)
    if not (math.isfinite(mean) and math.isfinite(error) and error > 0):
        return f"{mean + 0.0:.8g}" if error == 0 else f"{mean:.8g}({error:.2g})"
    mean = mean if abs(mean) >= error / 20 else 0.0
    if not mean:  # nothing to give a power to
        return f"0({error:.2g})"
    power = math.floor(math.log10(max(abs(mean), error)))
    power = 0 if -3 <= power < 4 and error < 99 else power
    mean, error = mean / 10.0**power, error / 10.0**power
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{mean:.{decimals}f}({error * 10**decimals:.0f})" + (f"e{power:+03d}" if power else "")


def leave_one_out(mean: Numbers, replicas: Numbers) -> Numbers:
    """The jackknife's samples: the mean without each of the replicas on the first axis."""
    return (len(replicas) * mean - replicas) / (len(replicas) - 1)


def pseudo_values(mean: Numbers | float, left_out: Numbers) -> Any:
    """Replicas of a function of the data, from its values at the mean and at each sample above."""
    return mean - (len(left_out) - 1) * (left_out - left_out.mean(0, keepdims=True))


def ratio_replicas(value: Numbers, norm: Numbers) -> Numbers:
    """The pseudo-values of the ratio of two sums over the first axis, to first order, which needs
    no subtraction of nearly equal numbers."""
    ratio = value.sum(0) / norm.sum(0)
    return ratio + (value - ratio * norm) / norm.mean(0)
