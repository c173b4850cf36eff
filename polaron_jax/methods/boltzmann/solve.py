"""The variational problem in the sampled basis, with a jackknife over the streams."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.arrays import Numbers
from polaron_jax.methods.boltzmann.basis import FEWER_PATCHES, Basis
from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.estimates import Sums

_INDEPENDENT = 1e-3  # the least eigenvalue of the normalised matrix; below, functions are alike
_TRIED = 1000  # carriers of a cell, of which some would have collided if they could
_SEEN = 2e-5  # of the carriers: a cell with fewer lies at the end of the range that is sampled
_RARE, _HARDLY_TURNED = 1e-3, 0.05  # of the carriers; of their rate, that relaxes the current
_NEVER = 1e-3  # of the mean rate, which the tails of the Gaussian may still give such a cell
# Of what a refinement changes. Errors fall as a square, except where the rate jumps, as it does
# below three dimensions.
_LEFT, _MOST_LEFT = 1 / 3, {1: 1, 2: 1 / 2, 3: 1 / 3}


class Solution(NamedTuple):
    replicas: Shaped[np.ndarray, "streams dim dim"]  # pseudo-values of the tensor
    truncation: Shaped[np.ndarray, "dim dim"]
    relaxation_time_tensor: np.ndarray
    free: Shaped[np.ndarray, "dim dim"]  # Σ f v v of the carriers that never scatter, over all

    @property
    def tensor(self) -> np.ndarray:
        return self.replicas.mean(0)

    def along(self, direction: np.ndarray) -> tuple[float, float, float]:
        """The mean, its error and its truncation, of the carriers that scatter."""
        values = direction @ self.replicas @ direction
        truncation = abs(direction @ self.truncation @ direction)
        return values.mean(), float(standard_error(values, 0)), truncation

    def is_infinite(self, direction: np.ndarray) -> bool:
        return bool(direction @ self.free @ direction > 1e-9)


def _independent(matrix: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Combinations of the columns of `functions`, orthonormal in `matrix`."""
    sizes = np.einsum("af,af->f", functions, matrix @ functions)
    functions = functions[:, sizes > 0] / np.sqrt(sizes[sizes > 0])
    values, vectors = np.linalg.eigh(functions.T @ matrix @ functions)
    return functions @ (vectors[:, values > _INDEPENDENT] / np.sqrt(values[values > _INDEPENDENT]))


def _is_felt(diagonals: tuple[np.ndarray, ...], is_rare: np.ndarray | bool) -> np.ndarray:
    """From the functions' diagonal entries, of A and of SERTA's.

    One that few streams have felt would be fitted to their noise.
    """
    by_stream, rate = diagonals
    whole, most = by_stream.sum(0), by_stream.max(0)
    # One that most have felt stays, even if a single soft phonon outweighs them.
    is_common = np.median(by_stream, 0) > np.where(is_rare, 0.2, 0.01) * by_stream.mean(0)
    # Rare carriers that were only seen to fly on have missed the collisions that turn them.
    is_turned = whole > _HARDLY_TURNED * is_rare * rate
    return (is_common | (most < np.where(is_rare, 0.15, 0.5) * whole)) & is_turned


def _every_other_hat(nodes: Numbers) -> np.ndarray:
    """In terms of all hats."""
    count, hats = nodes.shape
    kept = np.unique(np.r_[0:hats:2, hats - 1])
    combined = np.zeros((count, hats, count, len(kept)))
    for i, row in enumerate(nodes):
        combined[i, :, i] = np.array([np.interp(row, row[kept], x) for x in np.eye(len(kept))]).T
    return combined.reshape(nodes.size, -1)


def _size(change: np.ndarray) -> np.ndarray:
    """Of a change to the tensor, in every direction."""
    values, vectors = np.linalg.eigh(change.mean(0))
    return (vectors * np.abs(values)) @ vectors.T


def solve(sums: Sums, basis: Basis, temperature: float) -> Solution:
    total = {name: values.sum(0) for name, values in sums.items()}
    (count, dim), hats, own = total["drive"].shape, basis.nodes.size, basis.nodes[:-1].size
    shares = total["carriers"] / total["carriers"][:own].sum()
    is_rare, matrices = (shares < _RARE).repeat(dim), (sums["value"], total["forgetful"])
    is_felt = _is_felt(tuple(np.diagonal(x, 0, -2, -1) for x in matrices), is_rare)
    # The rare hats of a pocket that are not felt alone may be felt as one.
    pockets = np.arange(count // dim)[:, None] // basis.nodes.shape[1] == range(
        len(basis.nodes) - 1
    )
    tails = (is_rare & ~is_felt)[:, None] * np.kron(pockets, np.eye(dim))
    tails = tails[:, _is_felt(tuple(((x @ tails) * tails).sum(-2) for x in matrices), True)]

    def replicas(name: str, cells: np.ndarray) -> np.ndarray:
        """In the basis of the columns of `cells`. Noise in A raises b·A⁻¹b, which these undo."""
        size = dim * len(cells)
        functions = is_felt[:size, None] * np.kron(cells, np.eye(dim))
        functions = np.hstack([functions, tails[:size]])
        functions = _independent(total["forgetful"][:size, :size], functions)
        parts = (
            functions.T @ sums[name][:, :size, :size] @ functions,
            functions.T @ sums["drive"][:, :size],
            temperature * sums["carriers"][:, :own].sum(1)[:, None, None],
        )
        matrix, drive, norm = (x.sum(0) - np.concatenate([0 * x[:1], x]) for x in parts)
        tensors = drive.mT @ np.linalg.solve(matrix, drive) / norm
        return (len(tensors) - 1) * tensors[0] - (len(tensors) - 2) * tensors[1:]

    whole = np.eye(count // dim)
    fewer_patches = whole[np.r_[:hats, hats + basis.parent]]
    best, plain = replicas("value", whole), replicas("value", np.eye(hats))
    coarser = (
        replicas("wide", np.eye(hats)),
        replicas("value", _every_other_hat(basis.nodes)),
        replicas("value", np.eye(hats, own)),  # without the momentum
    )
    changes = [plain - other for other in coarser]
    # What patches miss falls as the square of their width.
    rest = (best - replicas("value", fewer_patches)) / (FEWER_PATCHES ** (2 / dim) - 1)
    # Carriers whose functions were dropped are missing, and the softest phonons are in doubt.
    is_lost = is_felt.reshape(-1, dim).sum(1) == 0
    truncation = _MOST_LEFT[dim] * sum(map(_size, changes)) + _size(rest)
    blurred = total["blurred"] / (total["branches"].sum() or 1)
    truncation += (shares[:own][is_lost[:own]].sum() + blurred) * best.mean(0)
    is_free = is_lost & (total["tried"] > _TRIED) & (shares > _SEEN)
    is_free &= total["collisions"] <= _NEVER * shares * total["collisions"][:own].sum()
    is_free[own:hats] = False
    flux = total["flux"].reshape(-1, dim, dim)
    free = flux[is_free].sum(0) / (np.trace(flux[:own].sum(0)) or 1)
    relaxation = replicas("forgetful", whole)
    return Solution(best + _LEFT * sum(changes) + rest, truncation, relaxation.mean(0), free)
