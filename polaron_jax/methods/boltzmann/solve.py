"""The variational problem in the sampled basis, with a jackknife over the streams."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.estimates import Sums

_INDEPENDENT = 1e-3  # the least eigenvalue of the normalised matrix; below, functions are alike
_RARE = 0.02  # of the carriers, whose collisions a sample may miss by chance
# Of what a refinement changes. Below three dimensions the rates jump, and errors fall linearly.
_REMAINDERS = {1: 1, 2: 1 / 2, 3: 1 / 3}


class Solution(NamedTuple):
    replicas: Shaped[np.ndarray, "streams dim dim"]  # pseudo-values of the tensor
    truncation: Shaped[np.ndarray, "dim dim"]
    relaxation_time_tensor: np.ndarray
    never_scatter: bool  # whether some carriers have met no collision

    @property
    def tensor(self) -> np.ndarray:
        return self.replicas.mean(0)

    def along(self, direction: np.ndarray) -> tuple[float, float, float]:
        """The mean, its error and its truncation."""
        values = direction @ self.replicas @ direction
        truncation = abs(direction @ self.truncation @ direction)
        return values.mean(), float(standard_error(values, 0)), truncation


def _independent(matrix: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Combinations of the columns of `functions`, orthonormal in `matrix`."""
    sizes = np.einsum("af,af->f", functions, matrix @ functions)
    functions = functions[:, sizes > 0] / np.sqrt(sizes[sizes > 0])
    values, vectors = np.linalg.eigh(functions.T @ matrix @ functions)
    return functions @ (vectors[:, values > _INDEPENDENT] / np.sqrt(values[values > _INDEPENDENT]))


def _coarser(nodes: np.ndarray, arrows: int, dim: int) -> list[np.ndarray]:
    """Two smaller bases in terms of the whole: on every other node, and without the momentum."""
    some = nodes[np.unique(np.r_[0 : len(nodes) : 2, len(nodes) - 1])]
    hats = np.array([np.interp(nodes, some, row) for row in np.eye(len(some))]).T
    return [
        np.kron(hats, np.eye(arrows)),
        np.kron(np.eye(len(nodes)), np.eye(arrows, arrows - dim)),
    ]


def solve(sums: Sums, nodes: np.ndarray, temperature: float) -> Solution:
    total = {name: values.sum(0) for name, values in sums.items()}
    forgetful, (count, dim) = total["value"][2], total["drive"].shape
    # A function that only a stream or two have felt would be fitted to their noise.
    own = np.diagonal(sums["value"][:, 0], axis1=1, axis2=2)
    is_felt = own.max(0) < 0.5 * own.sum(0)

    def replicas(kind: int, basis: np.ndarray) -> np.ndarray:
        """Noise in A raises b·A⁻¹b. These pseudo-values take that bias off."""
        functions = _independent(forgetful, is_felt[:, None] * basis)
        parts = (
            functions.T @ sums["value"][:, kind] @ functions,
            functions.T @ sums["drive"],
            temperature * sums["carriers"].sum(1)[:, None, None],
        )
        matrix, drive, norm = (x.sum(0) - np.concatenate([0 * x[:1], x]) for x in parts)
        tensors = drive.mT @ np.linalg.solve(matrix, drive) / norm
        return len(own) * tensors[0] - (len(own) - 1) * tensors[1:]

    best, wide, relaxation = (replicas(kind, np.eye(count)) for kind in range(3))
    others = wide, *(replicas(0, basis) for basis in _coarser(nodes, count // len(nodes), dim))
    changes = [np.linalg.eigh((best - other).mean(0)) for other in others]
    truncation: Any = sum((vectors * np.abs(values)) @ vectors.T for values, vectors in changes)
    # Carriers whose functions were dropped are missing from the mobility.
    shares = total["carriers"] / total["carriers"].sum()
    missed = shares[~is_felt.reshape(len(nodes), -1).any(1)].sum()
    truncation = _REMAINDERS[dim] * truncation + missed * best.mean(0)
    never_scatter = missed > _RARE
    extrapolated = best + _REMAINDERS[dim] * sum(best - other for other in others)
    return Solution(extrapolated, truncation, relaxation.mean(0), bool(never_scatter))
