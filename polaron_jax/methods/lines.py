"""The polaron's own line in a spectrum.

At a temperature it is neither the lowest peak, which absorbs a phonon, nor always the highest. So
it is sought where the polaron lies at zero temperature.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_POINTS = 1201
_CLEAR = 2  # errors, by which a peak must rise above its surroundings


class Line(NamedTuple):
    peak: float
    width: float


def polaron_line(
    curve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    cold: float,
    eta: float,
    phonon: float,
    thermal_spread: float | None,
) -> Line:
    """`curve` gives A and its error. `thermal_spread` bounds a width, and is None at T = 0."""
    from scipy.signal import find_peaks  # slow to import

    reach = 8 * eta + phonon + 3 * (thermal_spread or 0)
    x = cold + reach * np.sinh(np.linspace(-2, 2, _POINTS)) / np.sinh(2)
    height, error = curve(x)
    peaks = find_peaks(height, prominence=_CLEAR * error + 1e-4 * height.max())[0]
    line = Line(math.nan, math.nan)
    if len(peaks):
        top = peaks[np.abs(x[peaks] - cold).argmin()]
        sides = [_half_width(x[top::way], height[top::way], error[top]) for way in (-1, 1)]
        half = np.mean([side for side in sides if side] or [math.nan])
        # A line further off is a satellite, or the bare electron's.
        if abs(x[top] - cold) <= np.nanmax([half, eta, phonon / 2 if thermal_spread else 0]):
            line = Line(float(x[top]), float(np.maximum(2 * (half - eta), 0)))
    return line if thermal_spread is not None else line._replace(peak=cold)


def _half_width(x: np.ndarray, height: np.ndarray, error: float) -> float | None:
    """From the peak outwards. None if a neighbour rises before the curve has fallen to half."""
    end = int(np.argmax(height < height[0] / 2))
    if not end or (height - np.minimum.accumulate(height))[:end].max() > _CLEAR * error:
        return None
    return abs(np.interp(height[0] / 2, height[[end, end - 1]], x[[end, end - 1]]) - x[0])
