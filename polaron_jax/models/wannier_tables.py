"""A first-principles crystal as the kernels take it: tables, Fourier-interpolated.

The interpolation is that of Giustino, Cohen and Louie (Phys. Rev. B 76, 165108, 2007), with the
dipole terms of Gonze and Lee (Phys. Rev. B 55, 10355, 1997) and of Verdi and Giustino (Phys. Rev.
Lett. 115, 176401, 2015). A momentum is its three products with the lattice vectors, so the zone is
a cube of side 2π. Displacements x are weighted by the roots of the masses.

Every table stays an array. The functions take batches of momenta (..., 3), in NumPy or JAX.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.models.base import Batched, Model
from polaron_jax.models.spaces import BrillouinZone, Components, FocusedZone
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.matrices import eigensystems
from polaron_jax.xla.trigonometry import cosine, sine

_NEAREST = 1e-4  # to Γ that a momentum is drawn


def phases(turned: Any, xp: Any) -> Any:
    return np.exp(1j * turned) if xp is np else lax.complex(cosine(turned), sine(turned))


def _times(a: Any, b: Any, xp: Any) -> Any:
    return a @ b if xp is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def angles(k: Any, cells: Any) -> Any:
    return sum(k[..., axis, None] * cells[:, axis][(None,) * (k.ndim - 1)] for axis in range(3))


def weighted(weights: Any, table: Any, xp: Any) -> Any:
    """With complex weights. A real table takes two real products."""
    if xp.iscomplexobj(table):
        return _times(weights, table, xp)
    return _times(weights.real, table, xp) + 1j * _times(weights.imag, table, xp)


def _series(k: Any, cells: Any, table: Any, xp: Any) -> Any:
    """Σ_R exp(ikR) table[R]."""
    total = weighted(phases(angles(k, cells), xp), table.reshape(len(table), -1), xp)
    return total.reshape(k.shape[:-1] + table.shape[1:])


def dipole_zone(sites: Any) -> BrillouinZone:
    """On an infinite lattice the density of points is 1 / q², as that of |V|² is."""
    if sites:
        return BrillouinZone(sites)
    shape: Any = np.zeros((1, 3)), [0.01], [3], [_NEAREST]
    return FocusedZone(None, *(np.asarray(x, np.float32) for x in shape))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class WannierTables(Model):
    lattice: Any  # (3, 3), in Å
    edge: Any
    hopping_cells: Any
    hopping: Any  # (cells, a, b)
    spring_cells: Any
    springs: Any  # (cells, x, x)
    coupling_cells: Any  # counted from each term's `home`
    table: Any  # (cells, x, terms); real, unless the interpolation is not Hermitian
    offset: Any  # (terms, 3): these four describe the terms, as `stencils.Terms` does
    home: Any
    ends: Any  # (terms, 2): the orbitals. The first terms are their densities.
    factor: Any  # zero for padding
    images: Any  # (G, 3): the reciprocal vectors of the dipole sums
    screening: Any  # (3, 3): K ε K, over the Coulomb constant
    damping: Any  # (2,): of the Gaussians, in the force constants and in the vertex
    charges: Any  # (3, x): K·Z
    atoms: Any  # (atoms, 3), in lattice vectors
    carriers: Any  # (orbitals, 3): where the dipole term puts each orbital
    charge: Any  # of the carrier, in the unit that the vertex needs
    soft: Any  # a mode below this energy is left out
    zero_point: Any  # (x,): turns a mode's pattern into Å
    outline: Any  # a `Sketch`, or None until one is needed
    size: tuple[int, int]  # the orbitals and the branches
    sites: tuple[int, ...] | None

    parameters = (
        *("lattice", "edge", "hopping_cells", "hopping", "spring_cells", "springs"),
        *("coupling_cells", "table", "offset", "home", "ends", "factor", "images", "screening"),
        *("damping", "charges", "atoms", "carriers", "charge", "soft", "zero_point", "outline"),
    )
    dim = 3
    cost = 64

    @property
    def orbitals(self) -> int:  # type: ignore[override]
        return self.size[0]

    @property
    def branches(self) -> int:  # type: ignore[override]
        return self.size[1]

    @property
    def space(self) -> BrillouinZone:
        return dipole_zone(self.sites)

    def prepared(self, dtype: Any) -> Model:
        kinds = {"i": np.int32, "f": dtype, "c": np.result_type(dtype, np.complex64)}
        return jax.tree.map(lambda x: np.asarray(x, kinds[np.asarray(x).dtype.kind]), self)

    def in_unit(self, unit: float) -> "WannierTables":
        powers = {"hopping": 1, "springs": 2, "table": 1.5, "charges": 1, "charge": 0.5}
        powers.update(soft=1, zero_point=0.5)
        scaled = {name: getattr(self, name) / unit**power for name, power in powers.items()}
        return replace(self, **scaled, outline=self.outline and self.outline.in_unit(unit))

    def for_collisions(self) -> Model:
        from polaron_jax.models.directed import directed  # which imports this module

        return directed(self)

    def sketch(self) -> Model:
        return self.outline

    def choose_branch(self, u: Array, momentum: Components) -> tuple[Array, Any, Array]:
        return self.outline.choose_branch(u, momentum)

    def hamiltonian(self, k: Any, xp: Any) -> Any:
        return _series(k, self.hopping_cells, self.hopping, xp)

    def _dipole_sum(self, q: Any, damping: Any, power: int, places: Any, xp: Any) -> Any:
        """Σ K_i (K_j) exp(iK·r - damping KεK) / KεK over K = q + G, as (..., 3, (3,) places)."""
        q, batch = q - 2 * math.pi * xp.round(q / (2 * math.pi)), (None,) * (q.ndim - 1)
        momenta = [q[..., i, None] + self.images[:, i][batch] for i in range(3)]
        pairs = list(itertools.product(range(3), repeat=2))
        screened = sum(self.screening[i, j] * momenta[i] * momenta[j] for i, j in pairs)
        is_zero = screened < 1e-14 * self.screening[0, 0]
        kernel = xp.where(is_zero, 0, xp.exp(-damping * screened) / xp.where(is_zero, 1, screened))
        kernel = kernel if xp is np else stored(lambda: kernel)
        waves = phases(angles(self.images, places), xp)
        both = xp.concatenate([waves.real, waves.imag], 1)
        sums = {
            axes: _times(math.prod((momenta[i] for i in axes), start=kernel), both, xp)
            for axes in itertools.combinations_with_replacement(range(3), power)
        }
        every = itertools.product(range(3), repeat=power)
        real, imaginary = xp.split(
            xp.stack([sums[tuple(sorted(axes))] for axes in every], -2), 2, -1
        )
        total = (real + 1j * imaginary) * phases(angles(q, places), xp)[..., None, :]
        return total.reshape(q.shape[:-1] + (3,) * power + (len(places),))

    def dynamical_matrix(self, q: Any, xp: Any) -> Any:
        count, charges = len(self.atoms), self.charges.reshape(3, -1, 3)
        apart = (self.atoms[:, None] - self.atoms[None]).reshape(-1, 3)
        sums = self._dipole_sum(q, self.damping[0], 2, apart, xp).reshape(
            *q.shape[:-1], 3, 3, count, count
        )
        batch, size = (None,) * (q.ndim - 1), 3 * count
        terms = (
            sums[..., i, j, :, None, :, None]
            * xp.outer(charges[i], charges[j]).reshape(count, 3, count, 3)[batch]
            for i, j in itertools.product(range(3), repeat=2)
        )
        return _series(q, self.spring_cells, self.springs, xp) + reduce(xp.add, terms).reshape(
            *q.shape[:-1], size, size
        )

    def long_range(self, q: Any, xp: Any) -> Any:
        """The dipole term (..., x, orbitals)."""
        apart = (self.carriers[None] - self.atoms[:, None]).reshape(-1, 3)
        sums = self._dipole_sum(q, self.damping[1], 1, apart, xp).reshape(
            *q.shape[:-1], 3, len(self.atoms), -1
        )
        sums, batch = xp.repeat(sums, 3, -2), (None,) * (q.ndim - 1)
        return (
            1j
            * self.charge
            * sum(sums[..., i, :, :] * self.charges[i, :, None][batch] for i in range(3))
        )

    def modes(self, q: Any, xp: Any) -> tuple[Any, Any]:
        """The energies, and the patterns (..., x, branches) over the roots of twice those."""
        squares, vectors = (np.linalg.eigh if xp is np else eigensystems)(
            self.dynamical_matrix(q, xp)
        )
        energies = xp.sqrt(xp.maximum(squares, 0))
        amplitudes = xp.where(
            energies > self.soft, 1 / xp.sqrt(2 * xp.maximum(energies, self.soft)), 0
        )
        return energies, vectors * amplitudes[..., None, :]

    def deformation(self, q: Any, xp: Any) -> Any:
        """What a wave of displacements adds to each term, as (..., x, terms)."""
        moved = phases(angles(q, self.home), xp)[..., None, :]
        short = _series(q, self.coupling_cells, self.table, xp) * moved
        return short + self.on_densities(self.long_range(q, xp), xp)

    def on_densities(self, values: Any, xp: Any) -> Any:
        """From (..., orbitals) to (..., terms)."""
        return xp.pad(
            values, [(0, 0)] * (values.ndim - 1) + [(0, len(self.factor) - self.orbitals)]
        )

    def matrix(self, coupling: Any, k: Any, total: Any, xp: Any) -> Any:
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
        coupling = _times(self.modes(q, jnp)[1].mT, self.deformation(q, jnp), jnp)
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

    def phonon(self, components: Components, branch: Any) -> Array:
        energies = self.model.modes(_joined(components), jnp)[0]
        return jnp.take_along_axis(
            energies, jnp.broadcast_to(branch, energies.shape[:-1])[..., None], -1
        )[..., 0]

    def open_line(self, components: Components, branch: Any) -> Array:
        """G (..., terms). With one orbital, its phase makes the vertex at the edge positive."""
        model, q = self.model, _joined(components)
        patterns = model.modes(q, jnp)[1]
        pattern = jnp.take_along_axis(
            patterns, jnp.broadcast_to(branch, q.shape[:-1])[..., None, None], -1
        )
        # The same as `deformation`, with the pattern applied before the large table.
        waves = phases(angles(q, model.coupling_cells), jnp)[..., None] * pattern.mT
        waves = stored(lambda: waves.reshape(*q.shape[:-1], -1))
        short = weighted(waves, model.table.reshape(-1, len(model.factor)), jnp)
        long = (pattern * model.long_range(q, jnp)).sum(-2)
        coupling = short * phases(angles(q, model.home), jnp) + model.on_densities(long, jnp)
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
