"""NumPy arrays that carry their derivatives by a, by b and by both through a formula.

JAX could do the same, but would compile every operation, and cannot be called back from `jit`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(eq=False)
class Dual:
    value: np.ndarray | float
    a: np.ndarray | float = 0
    b: np.ndarray | float = 0
    ab: np.ndarray | float = 0

    def _through(self, value: np.ndarray, slope: Any, curvature: Any) -> "Dual":
        """The chain rule, given a function's value and derivatives."""
        both = slope * self.ab + curvature * self.a * self.b
        return Dual(value, slope * self.a, slope * self.b, both)

    def log(self) -> "Dual":
        return self._through(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def exp(self) -> "Dual":
        return self._through(*[np.exp(self.value)] * 3)

    def __eq__(self, number: Any) -> Any:
        return self.value == number

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.a, -self.b, -self.ab)

    def __add__(self, other: Any) -> "Dual":
        x = _dual(other)
        return Dual(self.value + x.value, self.a + x.a, self.b + x.b, self.ab + x.ab)

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: int) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        x = _dual(other)
        ratio = self.value / x.value
        a, b = (self.a - ratio * x.a) / x.value, (self.b - ratio * x.b) / x.value
        return Dual(ratio, a, b, (self.ab - ratio * x.ab - a * x.b - b * x.a) / x.value)


def _dual(number: Any) -> Dual:
    return number if isinstance(number, Dual) else Dual(number)
