"""From the sampled matrix elements to Σ and G, with their errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.methods.ritz.elements import NODES, unpacked
from polaron_jax.results.statistics import leave_one_out
from polaron_jax.sampling.estimates import Estimate

_NULL = 30  # roundings of the largest overlap, below which a direction is left out
_SMALLEST_NULL = 1e-8  # in double precision, noise takes over from rounding
_SLOWEST_RATIO = 0.85  # of the changes that two successive sectors make
# The miss against diagonalisation was about this share of what the basis's variants change.
_BASIS_SHARE = 0.5


class PoleSum(NamedTuple):
    """Σ(z) = Σ_j vertex_j† vertex_j / (z - energy_j), which keeps A positive."""

    energy: np.ndarray
    vertex: Shaped[np.ndarray, "poles orbitals"]

    def sigma(self, z: np.ndarray) -> np.ndarray:
        residues = self.vertex.conj()[:, :, None] * self.vertex[:, None]
        return np.tensordot(1 / (z[:, None] - self.energy), residues, 1)


class Solution(NamedTuple):
    """On the frequencies asked for."""

    poles: PoleSum
    sigma: Shaped[np.ndarray, "frequencies orbitals orbitals"]
    left_out: np.ndarray  # the same for the jackknife's samples, on a first axis
    by_order: np.ndarray  # the truncation of A, for want of more phonons
    by_basis: np.ndarray  # and for want of more states


def green(bare: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The trace."""
    return np.linalg.trace(np.linalg.inv(z[:, None, None] * np.eye(len(bare)) - bare - sigma))


def spectral(bare: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return -green(bare, z, sigma).imag / np.pi


def _orthonormal(overlap: np.ndarray, null: float) -> np.ndarray:
    norms = np.sqrt(np.diag(overlap).real)
    scale = 1 / np.where(norms > 0, norms, np.inf)
    sizes, vectors = np.linalg.eigh(overlap * scale * scale[:, None])
    kept = sizes > null * sizes.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(sizes[kept])


def _poles(
    elements: np.ndarray, frames: list[np.ndarray], coupling: float, orbitals: int
) -> PoleSum:
    """`frames` span each sector's states that are used."""
    blocks, before = [], np.eye(elements.shape[-2], orbitals)
    for n, (frame, overlap, energy, vertex) in enumerate(
        zip(frames, *unpacked(elements), strict=False), 1
    ):
        frame = frame @ _orthonormal(frame.conj().T @ overlap @ frame, 1e-3)
        bra = frame.conj().T
        blocks.append((bra @ energy @ frame, coupling * np.sqrt(n) * bra @ vertex @ before))
        before = frame
    ends = np.cumsum([0, orbitals, *(len(level) for level, _ in blocks)])
    lower = np.zeros((ends[-1],) * 2, elements.dtype)
    for (level, vertex), first, second, third in zip(
        blocks, ends, ends[1:], ends[2:], strict=False
    ):
        lower[second:third, first:third] = np.hstack([vertex, level])
    energies, vectors = np.linalg.eigh(lower[orbitals:, orbitals:])
    return PoleSum(energies, vectors.conj().T @ lower[orbitals:, :orbitals])


def solve(
    estimate: Estimate, bare: np.ndarray, z: np.ndarray, coupling: float, eps: float
) -> Solution:
    mean, orbitals = estimate.mean, len(bare)
    overlaps, null = unpacked(mean)[0], max(_NULL * eps / 10, _SMALLEST_NULL)
    frames = [_orthonormal(overlap, null) for overlap in overlaps]
    poles = _poles(mean, frames, coupling, orbitals)
    sigma = poles.sigma(z)
    samples = leave_one_out(mean, estimate.replicas)
    left_out = np.array([_poles(x, frames, coupling, orbitals).sigma(z) for x in samples])

    def propagator(frames: list[np.ndarray]) -> np.ndarray:
        return green(
            bare, z, _poles(mean, frames, coupling, orbitals).sigma(z) if frames else 0 * sigma
        )

    # Changes of G, unlike those of A, do not pass through zero by accident.
    whole = green(bare, z, sigma)
    last, before = np.abs(
        np.diff([whole, propagator(frames[:-1]), propagator(frames[:-2])], axis=0)
    )
    ratio = min(last.sum() / before.sum(), _SLOWEST_RATIO) if before.any() else _SLOWEST_RATIO
    by_order = np.maximum(last, ratio * before) * ratio / (1 - ratio) / np.pi
    plain = np.arange(mean.shape[-2]) < 2 * NODES * orbitals
    halves = [_orthonormal(overlap * np.outer(plain, plain), null) for overlap in overlaps]
    return Solution(
        poles, sigma, left_out, by_order, _BASIS_SHARE * np.abs(whole - propagator(halves)) / np.pi
    )
