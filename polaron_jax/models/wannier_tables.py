"""A first-principles crystal as the kernels take it: tables, Fourier-interpolated.

The interpolation is that of Giustino, Cohen and Louie (Phys. Rev. B 76, 165108, 2007), with the
long-range terms of Verdi and Giustino (Phys. Rev. Lett. 115, 176401, 2015). A momentum is its
products with the lattice vectors, so the zone is a cube of side 2π.
Displacements x are weighted by the roots of the masses.

Every table stays an array. The functions take batches of momenta (..., dim), in NumPy or JAX.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Complex, Float, Inexact, Integer

from polaron_jax.arrays import Numbers
from polaron_jax.models.base import Batched, Model
from polaron_jax.models.directed import Directed, directed
from polaron_jax.models.fourier import angles, phases, product, series, weighted
from polaron_jax.models.kept_lines import all_lines
from polaron_jax.models.long_range import LongRange
from polaron_jax.models.spaces import BrillouinZone, Components, FocusedZone
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.matrices import eigensystems

_NEAREST = 1e-4  # to Γ that a momentum is drawn
_MOST_KEPT = 1 << 23  # lines times terms
FLEXURAL_CUT = 0.6  # meV
_BLUR = 50  # times the precision and the highest ω²: an ω² that is then known to a tenth


def dipole_zone(sites: Any, dim: int) -> BrillouinZone:
    """On an infinite lattice the points' density is 1 / q², as |V|² is; in a sheet 1 / q."""
    if sites:
        return BrillouinZone(sites)
    shape: Any = np.zeros((1, dim)), [0.01], [dim], [_NEAREST]
    return FocusedZone(None, *(np.asarray(x, np.float32) for x in shape))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class WannierTables(Model):
    lattice: Float[np.ndarray, "3 3"]  # in Å
    edge: np.ndarray
    hopping_cells: np.ndarray
    hopping: Inexact[np.ndarray, "cells a b"]  # for one of each pair ±R; the band adds the adjoint
    spring_cells: np.ndarray
    springs: Inexact[np.ndarray, "cells x x"]
    coupling_cells: np.ndarray  # counted from each term's `home`
    table: Inexact[np.ndarray, "cells x terms"]  # real, unless the interpolation is not Hermitian
    offset: Float[np.ndarray, "terms 3"]  # these four describe the terms, as `stencils.Terms` does
    home: np.ndarray
    ends: Integer[np.ndarray, "terms 2"]  # the orbitals. The first terms are their densities.
    factor: np.ndarray  # zero for padding
    far: LongRange
    # What the dipoles' gradient multiplies, if EPW's term is kept.
    positions: Complex[Any, "2 3 terms"]
    soft: np.ndarray | float  # a mode below this energy is left out; one, or one for each branch
    zero_point: Float[np.ndarray, "x"]  # turns a mode's pattern into Å
    outline: Any  # a `Sketch`, or None until one is needed
    size: tuple[int, int, int]  # the orbitals, the branches and the dimensions
    sites: tuple[int, ...] | None
    lines: Any = None  # on a finite lattice, ω and G (cells × branches, terms), if they are kept

    parameters = (
        *("lattice", "edge", "hopping_cells", "hopping", "spring_cells", "springs"),
        *("coupling_cells", "table", "offset", "home", "ends", "factor", "far", "positions"),
        *("soft", "zero_point", "outline", "lines"),
    )
    cost, is_long_ranged = 64, True

    @property
    def orbitals(self) -> int:  # type: ignore[override]
        return self.size[0]

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.size[1]

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.size[2]

    @property
    def space(self) -> BrillouinZone:
        return dipole_zone(self.sites, self.dim)

    def prepared(self, dtype: DTypeLike) -> Model:
        kinds = {"i": np.int32, "f": dtype, "c": np.result_type(dtype, np.complex64)}
        return jax.tree.map(lambda x: np.asarray(x, kinds[np.asarray(x).dtype.kind]), self)

    def in_unit(self, unit: float) -> "WannierTables":
        powers = {"hopping": 1, "springs": 2, "table": 1.5, "soft": 1, "zero_point": 0.5}
        scaled = {name: getattr(self, name) / unit**power for name, power in powers.items()}
        return replace(
            self,
            **scaled,
            far=self.far.in_unit(unit),
            outline=self.outline and self.outline.in_unit(unit),
        )

    def softest(self, dtype: DTypeLike) -> np.ndarray:
        highest = self.modes(np.full(self.dim, 0.01), np)[0].max()
        return np.maximum(2 * self.soft, highest * (_BLUR * np.finfo(dtype).eps) ** 0.5)

    def on_lattice(self) -> "WannierTables":
        """For a grid that holds Γ itself, where rounding gives the rigid shifts an energy."""
        return self.cut_at(self.softest(np.float32).min())

    def cut_at(self, energy: Any) -> "WannierTables":
        return replace(self, soft=np.maximum(self.soft, energy).astype(self.lattice.dtype))

    def with_kept_lines(self) -> "WannierTables":
        if not self.sites or np.prod(self.sites) * self.branches * len(self.factor) > _MOST_KEPT:
            return self
        return replace(self, lines=all_lines(self, self.sites, self.lattice.dtype))

    def without_soft_flexural(self) -> "WannierTables":
        """Near Γ, a sheet's flexural branch is its lowest."""
        return self.cut_at(FLEXURAL_CUT * (np.arange(self.branches) == 0))

    def directed(self) -> Directed:
        return directed(self)

    def sketch(self) -> Model:
        return self.outline

    def choose_branch(self, u: Array, momentum: Components) -> tuple[Array, Any, Array]:
        return self.outline.choose_branch(u, momentum)

    def hamiltonian(self, k: Numbers, xp: ModuleType) -> Any:
        half = series(k, self.hopping_cells, self.hopping, xp)
        return half + half.conj().mT

    def dynamical_matrix(self, q: Any, xp: ModuleType) -> Any:
        return series(q, self.spring_cells, self.springs, xp) + self.far.springs(q, xp)

    def long_range(self, q: Any, pattern: Numbers | None, xp: ModuleType) -> Numbers:
        """What the fields add to each term (..., modes, terms), for patterns (..., modes, x)."""
        felt = self.far.potential(q, xp)

        def met(values: Numbers) -> Numbers:
            return (
                values
                if pattern is None
                else (pattern[..., None] * values[..., None, :, :]).sum(-2)
            )

        margins = [(0, 0)] * q.ndim + [(0, len(self.factor) - self.orbitals)]
        total = xp.pad(met(felt), margins)
        if self.positions is None:
            return total
        there, back = (product(met(self.far.gradient(q, xp)), x, xp) for x in self.positions)
        return total + there + back * phases(angles(q, self.offset), xp)[..., None, :]

    def modes(self, q: Numbers, xp: ModuleType) -> tuple[Any, Any]:
        """The energies, and the patterns (..., x, branches) over the roots of twice those."""
        squares, vectors = (np.linalg.eigh if xp is np else eigensystems)(
            self.dynamical_matrix(q, xp)
        )
        energies = xp.sqrt(xp.maximum(squares, 0))
        soft = xp.broadcast_to(self.soft, energies.shape)
        amplitudes = xp.where(energies > soft, 1 / xp.sqrt(2 * xp.maximum(energies, soft)), 0)
        return energies, vectors * amplitudes[..., None, :]

    def deformation(self, q: Any, xp: ModuleType) -> Any:
        """What a wave of displacements adds to each term, as (..., x, terms)."""
        moved = phases(angles(q, self.home), xp)[..., None, :]
        short = series(q, self.coupling_cells, self.table, xp) * moved
        return short + self.long_range(q, None, xp)

    def matrix(self, coupling: Numbers, k: Numbers, total: Numbers, xp: ModuleType) -> Any:
        """The vertex (..., a, b) from G (..., terms), between k and `total`."""
        count, factor = self.orbitals, self.factor[(None,) * (coupling.ndim - 1)]
        forward = coupling * factor * phases(angles(k, self.offset), xp)
        backward = coupling * (factor * phases(angles(total, self.offset), xp)).conj()
        places = (self.ends[:, :1] * count + self.ends[:, 1:]) == np.arange(count**2)[None]
        there, back = (
            weighted(x, places.astype(x.real.dtype), xp).reshape(*x.shape[:-1], count, count)
            for x in (forward, backward)
        )
        return there + back.mT

    def electron(self, k: Array) -> Array:
        matrix = self.hamiltonian(k, jnp)
        return matrix if self.orbitals > 1 else matrix[..., 0, 0].real

    def phonon(self, q: Array) -> Array:
        return self.modes(q, jnp)[0]

    def vertex(self, k: Array, q: Array) -> Array:
        coupling = product(self.modes(q, jnp)[1].mT, self.deformation(q, jnp), jnp)
        matrix = self.matrix(coupling, k[None], (k + q)[None], jnp)
        return matrix if self.orbitals > 1 else matrix[:, 0, 0]

    def batched(self) -> Batched:
        return _BatchedTables(self)


def _joined(momentum: Components) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*momentum), -1)


class _BatchedTables(Batched):
    def _orbitals_first(self, matrix: Array) -> Array:
        return (
            jnp.moveaxis(matrix, (-2, -1), (0, 1)) if self.model.orbitals > 1 else matrix[..., 0, 0]
        )

    def electron(self, k: Components) -> Array:
        band = self._orbitals_first(self.model.hamiltonian(_joined(k), jnp))
        return band if self.model.orbitals > 1 else band.real

    def _kept(self, which: int, q: Components, branch: Any) -> Array:
        index: Any = 0
        for part, size in zip(q, self.model.sites, strict=True):
            index = index * size + jnp.round(part * (size / (2 * np.pi))).astype(jnp.int32) % size
        return jnp.asarray(self.model.lines[which])[index * self.model.branches + branch]

    def phonon(self, components: Components, branch: Any) -> Array:
        if self.model.lines is not None:
            return self._kept(0, components, branch)
        energies = self.model.modes(_joined(components), jnp)[0]
        return jnp.take_along_axis(
            energies, jnp.broadcast_to(branch, energies.shape[:-1])[..., None], -1
        )[..., 0]

    def open_line(self, components: Components, branch: Any) -> Array:
        """G (..., terms). With one orbital, its phase makes the vertex at the edge positive."""
        if self.model.lines is not None:
            return self._kept(1, components, branch)
        model, q = self.model, _joined(components)
        patterns = model.modes(q, jnp)[1]
        pattern = jnp.take_along_axis(
            patterns, jnp.broadcast_to(branch, q.shape[:-1])[..., None, None], -1
        )
        # The same as `deformation`, with the pattern applied before the large table.
        waves = phases(angles(q, model.coupling_cells), jnp)[..., None] * pattern.mT
        waves = stored(lambda: waves.reshape(*q.shape[:-1], -1))
        short = weighted(waves, model.table.reshape(-1, len(model.factor)), jnp)
        long = model.long_range(q, pattern.mT, jnp)[..., 0, :]
        coupling = short * phases(angles(q, model.home), jnp) + long
        if model.orbitals > 1:
            return coupling
        edge = model.edge[(None,) * (q.ndim - 1)]
        value = model.matrix(coupling, edge, edge + q, jnp)[..., 0]
        return coupling * jnp.where(
            value == 0, 1, value.conj() / jnp.where(value == 0, 1, jnp.abs(value))
        )

    def vertex(self, k: Components, q: Components, total: Components, branch: Any) -> Array:
        coupling = branch if jnp.iscomplexobj(branch) else self.open_line(q, branch)
        return self._orbitals_first(self.model.matrix(coupling, _joined(k), _joined(total), jnp))
