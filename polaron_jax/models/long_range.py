"""The fields of displaced ions, which no table of short range can hold: sums over K = q + G.

A displacement x of an atom at τ carries the charge ρ_x(K), a polynomial in K from its dipole and
its quadrupole. With a kernel w(K) for each of one or two channels, the force constants are
Σ w ρ* ρ' exp(iK(τ - τ')), and a carrier at r feels i Σ w ρ exp(iK(r - τ)) in the first channel.

The forms are those of Gonze and Lee (Phys. Rev. B 55, 10355, 1997) in bulk; of Sohier, Calandra
and Mauri (Phys. Rev. B 94, 085415, 2016) for a "gaussian" sheet; and of Royo and Stengel (Phys.
Rev. X 11, 041027, 2021) for a "layer". A layer's vertex may instead be that of a dielectric slab
(Sio and Giustino, Phys. Rev. B 105, 115414, 2022). Lengths are in bohr.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact

from polaron_jax.arrays import Numbers, Scalar
from polaron_jax.models.cells import cells_of
from polaron_jax.models.fourier import angles, phases, product
from polaron_jax.models.slab import Slab
from polaron_jax.xla.fusion import stored

Axes = tuple[int, ...]  # a product of K's components


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LongRange:
    images: Float[Numbers, "G dim"]
    reciprocal: Float[Numbers, "dim dim"]  # from a momentum of the zone to a Cartesian one
    coulomb: Scalar  # 4π e² over the volume, or 2π e² over the area
    # ε; or for a sheet (ε - 1) c / 2, with the cell's height c.
    screening: Float[Numbers, "dim dim"]
    # For a layer, the same out of its plane, and the length that ends the sum.
    upright: Float[Numbers, "2"]
    damping: Float[Numbers, "2"]  # of the Gaussians, in the force constants and in the vertex
    in_springs: Inexact[Numbers, "channels monomials x"]  # the coefficients of ρ
    in_vertex: Numbers
    atoms: Float[Numbers, "atoms dim"]  # in lattice vectors
    carriers: Float[Numbers, "orbitals dim"]  # where each orbital feels the field
    charge: Scalar  # of the carrier, in the unit that the vertex needs
    form: str = field(metadata={"static": True})  # "bulk", "gaussian" or "layer"
    monomials: tuple[Axes, ...] = field(metadata={"static": True})
    is_cut: bool = field(metadata={"static": True})  # whether `images` omits some that matter
    slab: Slab | None = None  # with it, the vertex has the slab's channels, and feels them all

    def in_unit(self, unit: float) -> "LongRange":
        moments = {name: getattr(self, name) / unit for name in ("in_springs", "in_vertex")}
        return replace(self, **moments, charge=self.charge / unit**0.5)

    def _nearest(self, q: Numbers, xp: ModuleType) -> Numbers:
        """The image that the sum is centred on. If that is cut, it must be the shortest."""
        dim = len(self.reciprocal)
        q = q[..., :dim] - 2 * math.pi * xp.round(q[..., :dim] / (2 * math.pi))
        if not self.is_cut:
            return q
        around = xp.asarray(2 * math.pi * cells_of((3,) * dim), q.dtype)
        lengths = (
            product(q[..., None, :] + around[(None,) * (q.ndim - 1)], self.reciprocal, xp) ** 2
        ).sum(-1)
        return q + around[lengths.argmin(-1)]

    def _kernels(self, momenta: list[Any], damping: Scalar, xp: ModuleType) -> list[Any]:
        """Zero at K = 0."""
        pairs = itertools.product(range(len(momenta)), repeat=2)
        screened = sum(self.screening[i, j] * momenta[i] * momenta[j] for i, j in pairs)
        square = sum(k * k for k in momenta)
        is_zero = square < 1e-14 * (self.reciprocal**2).sum()
        square, screened = (xp.where(is_zero, 1, x) for x in (square, screened))
        if self.form == "bulk":
            kernels = [xp.exp(-damping * screened) / screened]
        elif self.form == "gaussian":
            kernels = [xp.exp(-damping * square) / (xp.sqrt(square) + screened)]
        else:
            length, (across, reach) = xp.sqrt(square), self.upright
            decay = xp.exp(-length * reach)
            kept = 2 * decay / (1 + decay)  # 1 - tanh(KL/2), whose tail float32 would lose
            kernels = [
                kept / (length + kept * screened),
                -kept * length / (1 - kept * length * across),
            ]
        return [xp.where(is_zero, 0, self.coulomb * kernel) for kernel in kernels]

    def _sums(self, q: Numbers, which: int, places: Numbers, xp: ModuleType) -> Any:
        """A function of a channel and a monomial: Σ_G w K… exp(iK·r), as (..., places)."""
        q, batch = self._nearest(q, xp), (None,) * (q.ndim - 1)
        own, images = (product(x, self.reciprocal, xp) for x in (q, self.images))
        momenta = [own[..., i, None] + images[:, i][batch] for i in range(len(self.reciprocal))]

        def kernels() -> list[Any]:
            if which and self.slab:
                return [self.coulomb * x for x in self.slab.kernels(momenta, self.damping[1], xp)]
            return self._kernels(momenta, self.damping[which], xp)

        found, waves = (
            kernels() if xp is np else stored(kernels),
            phases(angles(self.images, places), xp),
        )
        both, moved = xp.concatenate([waves.real, waves.imag], 1), phases(angles(q, places), xp)

        def total(channel: int, axes: Axes) -> Numbers:
            summand = math.prod((momenta[i] for i in axes), start=found[channel])
            real, imaginary = xp.split(product(summand, both, xp), 2, -1)
            return (real + 1j * imaginary) * moved

        return total

    def springs(self, q: Numbers, xp: ModuleType) -> Any:
        """(..., x, x)"""
        count, batch = len(self.atoms), (None,) * (q.ndim - 1)
        total = self._sums(q, 0, (self.atoms[:, None] - self.atoms[None]).reshape(count**2, -1), xp)
        factors: dict[tuple[int, Axes], Any] = defaultdict(int)
        for channel, moments in enumerate(self.in_springs):
            for (first, a), (second, b) in itertools.product(
                zip(self.monomials, moments, strict=True), repeat=2
            ):
                factors[channel, tuple(sorted(first + second))] += xp.outer(a.conj(), b)
        terms = (
            total(*key).reshape(*q.shape[:-1], count, 1, count, 1)
            * x.reshape(count, 3, count, 3)[batch]
            for key, x in factors.items()
        )
        return reduce(xp.add, terms).reshape(*q.shape[:-1], 3 * count, 3 * count)

    def _felt(self, total: Any, channel: int, pairs: Any, xp: ModuleType) -> Any:
        """Σ over the pairs of a monomial and its coefficients, as (..., x, places of each atom)."""
        found = 0
        for axes, moment in pairs:
            sums = total(channel, axes)
            sums = xp.repeat(sums.reshape(*sums.shape[:-1], len(self.atoms), -1), 3, -2)
            found = found + sums * moment[:, None][(None,) * (sums.ndim - 2)]
        return self.charge * found

    def potential(self, q: Numbers, xp: ModuleType) -> Any:
        """(..., x, orbitals)"""
        apart = (self.carriers[None] - self.atoms[:, None]).reshape(-1, len(self.reciprocal))
        total, channels = self._sums(q, 1, apart, xp), self.in_vertex[: None if self.slab else 1]
        pairs = (zip(self.monomials, moments, strict=True) for moments in channels)
        return 1j * sum(self._felt(total, channel, x, xp) for channel, x in enumerate(pairs))

    def gradient(self, q: Numbers, xp: ModuleType) -> Any:
        """Of the dipoles' potential at the origin (..., x, 3), for EPW's term in the positions."""
        total, dim = self._sums(q, 1, -self.atoms, xp), len(self.reciprocal)
        dipoles = [
            pair
            for pair in zip(self.monomials, self.in_vertex[0], strict=True)
            if len(pair[0]) == 1
        ]
        parts = [
            self._felt(total, 0, [((*axes, i), x) for axes, x in dipoles], xp) for i in range(dim)
        ]
        if dim == 2:
            parts.append(
                self._felt(total, 1, [((), self.in_vertex[1, self.monomials.index(())])], xp)
            )
        return -xp.concatenate(parts, -1)
