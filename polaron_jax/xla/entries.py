"""One entry of a small array, for a whole batch, in real arithmetic that XLA vectorises."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


class Entry:
    """One number for each member of the batch. A real one has no imaginary part."""

    def __init__(self, real: Any, imag: Any = None) -> None:
        self.re, self.im = real, imag

    @classmethod
    def of(cls, value: Array) -> "Entry":
        return cls(value.real, value.imag) if jnp.iscomplexobj(value) else cls(value)

    @property
    def whole(self) -> Array:
        return self.re if self.im is None else lax.complex(*jnp.broadcast_arrays(self.re, self.im))

    def __add__(self, other: "Entry") -> "Entry":
        parts = [x.im for x in (self, other) if x.im is not None]
        return Entry(jnp.add(self.re, other.re), reduce(jnp.add, parts) if parts else None)

    def __neg__(self) -> "Entry":
        return Entry(-self.re, None if self.im is None else -self.im)

    def __mul__(self, other: "Entry") -> "Entry":
        a, b = (other, self) if other.im is None else (self, other)
        if a.im is None:
            return Entry(jnp.multiply(a.re, b.re), None if b.im is None else a.re * b.im)
        return Entry(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)

    def conj(self) -> "Entry":
        return Entry(self.re, None if self.im is None else -self.im)
