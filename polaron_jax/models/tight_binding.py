"""A tight-binding crystal from tables of hoppings, modes and couplings, in meV and Å."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Shaped

from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError
from polaron_jax.models.base import Model
from polaron_jax.models.cells import band_minima, lowest_on_lattice
from polaron_jax.models.user import LatticeModel

_FEW_WAVES = 100  # the learned proposals cope with a peak of this height


class Series(NamedTuple):
    """Σ amplitude × exp(i cell·momenta), where a vertex's momenta are k and q in one row."""

    cells: Shaped[np.ndarray, "terms components"]
    amplitudes: Shaped[np.ndarray, "terms ..."]

    def at(self, momenta: np.ndarray) -> np.ndarray:
        """On the host, for momenta (..., components)."""
        return np.tensordot(np.exp(1j * momenta @ self.cells.T), self.amplitudes, 1)


def series_of(terms: dict[tuple[int, ...], np.ndarray]) -> Series:
    amplitudes = np.array(list(terms.values()))
    return Series(np.array(list(terms)), amplitudes if amplitudes.imag.any() else amplitudes.real)


def _summed(series: Series, is_real: bool) -> Partial:
    """Term by term, so that the kernels see which momenta the function does not read."""

    def function(amplitudes: Array, *momenta: Array) -> Array:
        total: Any = 0
        for cell, amplitude in zip(series.cells.tolist(), amplitudes, strict=True):
            dim = len(cell) // len(momenta)
            if angles := [n * momenta[i // dim][i % dim] for i, n in enumerate(cell) if n]:
                amplitude = amplitude * (jnp.cos(sum(angles)) + 1j * jnp.sin(sum(angles)))
            total = total + amplitude
        return total.real if is_real else total

    return Partial(function, series.amplitudes)


class _ShortSums(LatticeModel):
    """The square of a sum of n waves is at most n times its mean."""

    may_have_peaks = False  # type: ignore[assignment]


@dataclass(frozen=True, eq=False, repr=False)
class TightBinding(Model):
    """Momenta are Cartesian, in 1/Å. `read_model` makes one."""

    lattice: Shaped[np.ndarray, "dim dim"]  # its rows are the lattice vectors, in Å
    centres: Shaped[np.ndarray, "orbitals dim"]  # in Å
    band: Series  # of (orbitals, orbitals)
    modes: Series  # of (branches,)
    coupling: Series  # of (branches, orbitals, orbitals)
    sites: int | None
    source: dict[str, Any]  # what tells it from any other
    is_hole: bool = False

    parameters = ()
    has_units = True

    def _flatten(self) -> tuple[list[Any], Any]:
        """Its numbers are constants of a caller's `jit`."""
        return [], self

    @classmethod
    def _unflatten(cls, static: Any, leaves: Any) -> Any:
        return static

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self.lattice)

    @property
    def orbitals(self) -> int:  # type: ignore[override]
        return len(self.centres)

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.modes.amplitudes.shape[1]

    @cached_property
    def edge(self) -> np.ndarray:
        """The momentum at which the band is lowest; with `sites`, among that lattice's."""
        k = band_minima(self.band.at, self.dim)[0].k
        if self.sites:
            k = lowest_on_lattice(self.band.at, k, self.sites)
        return np.linalg.solve(self.lattice, k)

    @cached_property
    def _in_cells(self) -> LatticeModel:
        def function(series: Series, shape: tuple[int, ...], is_real: bool) -> Partial:
            return _summed(
                series._replace(amplitudes=series.amplitudes.reshape(-1, *shape)), is_real
            )

        matrix, modes = (
            (self.orbitals,) * 2 * (self.orbitals > 1),
            (self.branches,) * (self.branches > 1),
        )
        return (_ShortSums if len(self.coupling.cells) <= _FEW_WAVES else LatticeModel)(
            function(self.band, matrix, self.orbitals == 1),
            function(self.modes, modes, True),
            function(self.coupling, modes + matrix, False),
            self.dim,
            self.sites,
            branches=self.branches,
            orbitals=self.orbitals,
        )

    def to_zone(self, momentum: Numbers) -> Any:
        vectors = self.lattice.astype(momentum.dtype)[(None,) * (momentum.ndim - 1)]
        return (momentum[..., None, :] * vectors).sum(-1)

    def _inside(self, momentum: Array | float) -> Array:
        momentum = jnp.atleast_1d(jnp.asarray(momentum, float))
        if momentum.shape != (self.dim,):
            raise InputError(f"a momentum has {self.dim} component(s), not shape {momentum.shape}")
        return self.to_zone(momentum)

    def electron(self, k: Array) -> Array:
        return self._in_cells.electron(self._inside(k))

    def phonon(self, q: Array) -> Array:
        return self._in_cells.phonon(self._inside(q))

    def vertex(self, k: Array, q: Array) -> Array:
        return self._in_cells.vertex(self._inside(k), self._inside(q))

    def prepared(self, dtype: np.dtype) -> Model:
        return self._in_cells.prepared(dtype)

    def describe(self) -> dict[str, Any]:
        return {"model": "file", **self.source, "sites": self.sites}

    def __repr__(self) -> str:
        return (
            f"{self.source['title']}: {self.dim} dimension(s), {self.orbitals} orbital(s) and "
            f"{self.branches} mode(s)"
        )
