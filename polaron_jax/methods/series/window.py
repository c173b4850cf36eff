"""The range of frequencies in which the series is sampled, and how pilot runs narrow it.

It is a range of u = log(threshold - ω), in which Σ is smooth. Everything here is plain arithmetic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

NODES = np.cos(np.pi * (np.arange(5) + 0.5) / 5)  # Chebyshev's, from -1 to 1

# Five nodes interpolate a window this wide to rounding, and a wider one well enough to go on.
_FINAL_WIDTH = 1.2
_TRUSTED_WIDTH = 2.5
_FIRST_WIDTH = 4.0
_MARGIN = 0.1  # around the poles, for a pilot's noise
_MARGIN_BY_WIDTH = 0.02  # and for its interpolation, whose error grows as the width squared
_HIDDEN_SHIFT = 0.5  # the most by which orders that a pilot cannot see are taken to move the pole
_OVERLAP = 0.5  # of a window with the one before, which missed the pole
_STRIDE_UP, _STRIDE_DOWN = 1.5, 3.0  # Σ varies more slowly with u near the threshold
_NEAREST = 2e-4  # of the energy scale: twenty times what the threshold is known to


class Window(NamedTuple):
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def at(self, x: np.ndarray | float) -> Any:
        """For x from -1 to 1."""
        return self.low + self.width * (x + 1) / 2


class Search(NamedTuple):
    """Where the search for the pole stands."""

    window: Window
    floor: float  # no pole is sought nearer to the threshold than this
    found: bool = False  # the window is ready for the main run
    failed: bool = False


def begin_search(gap: float, coupling: float, scale: float, order: int) -> Search:
    """`gap` leads from the bare energy up to the threshold. The pole lies below both."""
    gap = max(gap, 0)
    floor = math.log(_NEAREST * (scale + coupling) or 1)
    if gap:
        floor = max(math.log(gap) - _MARGIN, floor)
    deepest = math.log(gap + coupling * math.sqrt(order))
    window = Window(max(floor, deepest - _FIRST_WIDTH), max(deepest, floor) + 2 * _MARGIN)
    return Search(window, floor)


def narrow(search: Search, poles: np.ndarray, order: int) -> Search:
    """The next window, given a pilot's u for each order: ±inf beyond an end of this one."""
    window = search.window
    if not len(poles) or poles[-1] == np.inf:
        return search._replace(window=Window(window.high - _OVERLAP, window.high + _STRIDE_UP))
    if poles[-1] == -np.inf:
        low = max(search.floor, window.low - _STRIDE_DOWN)
        failed = window.low <= search.floor
        return search._replace(window=Window(low, window.low + _OVERLAP), failed=failed)

    # Higher orders, which the pilot's noise may hide, move the pole further down in energy.
    hidden = order // 2 - len(poles)
    last_step = poles[-1] - max(poles[-2:][0], window.low)
    margin = _MARGIN + _MARGIN_BY_WIDTH * window.width**2
    high = poles[-1] + margin + min(hidden * last_step, _HIDDEN_SHIFT)
    low = max(poles.min() - margin, high - _FINAL_WIDTH - margin)
    return search._replace(window=Window(low, high), found=window.width < _TRUSTED_WIDTH)
