"""The pairing tensor: integers (diagrams, lines, 2), the two vertices of each phonon line."""

from typing import Any

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, is_traced


def check_pairings(diagrams: Any, order: int | None = None) -> np.ndarray:
    """A user's choice of self-energy diagrams as a tensor, with lines in order of emission."""
    if not hasattr(diagrams, "__array__") and not isinstance(diagrams, str):
        diagrams = _collect(diagrams)
    if is_traced(diagrams):
        raise InputError("diagrams must be fixed numbers: close over them, outside jit's arguments")
    try:
        tensor = np.asarray(diagrams)
    except InputError:
        raise
    except ValueError as error:
        raise InputError("diagrams must all be of one order") from error
    if tensor.size == 0:
        raise InputError("diagrams is empty: choose at least one")
    tensor = tensor[None] if tensor.ndim == 2 else tensor
    if tensor.ndim != 3 or tensor.shape[2] != 2 or tensor.dtype.kind not in "iu":
        raise InputError(
            "diagrams must be integers of shape (diagrams, order / 2, 2), like pairings(order), "
            f"not {tensor.dtype} of shape {tensor.shape}"
        )
    vertices = 2 * tensor.shape[1]
    if order is not None and vertices != order:
        raise InputError(f"diagrams are of order {vertices}, but order is {order}")
    tensor = _by_emission(tensor.astype(np.int32))
    unpaired = (np.sort(tensor.reshape(-1, vertices)) != np.arange(vertices)).any(1)
    if unpaired.any():
        raise InputError(
            f"diagrams: {tensor[unpaired][0].tolist()} does not use each of the vertices "
            f"0 to {vertices - 1} once"
        )
    reducible = is_reducible(tensor)
    if reducible.any():
        raise InputError(f"diagrams: {tensor[reducible][0].tolist()} is reducible")
    if len(np.unique(tensor, axis=0)) < len(tensor):
        raise InputError("diagrams holds the same diagram twice")
    return tensor


def _collect(diagrams: Any) -> Any:
    if not hasattr(diagrams, "__iter__"):
        return diagrams
    rows: list[Any] = []
    for row in diagrams:
        rows.append(row)
        if len(rows) > limits.LISTED_DIAGRAMS:
            raise InputError(f"diagrams is past the limit of {limits.LISTED_DIAGRAMS:,}")
    return rows


def _by_emission(tensor: np.ndarray) -> np.ndarray:
    tensor = np.sort(tensor, axis=2)
    return np.take_along_axis(tensor, np.argsort(tensor[:, :, :1], axis=1), axis=1)


def is_reducible(tensor: np.ndarray) -> np.ndarray:
    """Whether some line starts after all earlier ones have ended."""
    return np.any(tensor[:, 1:, 0] > np.maximum.accumulate(tensor[:, :-1, 1], axis=1), axis=1)


def is_mirror_symmetric(tensor: np.ndarray) -> bool:
    mirrored = _by_emission(2 * tensor.shape[1] - 1 - tensor)
    return np.array_equal(np.unique(tensor, axis=0), np.unique(mirrored, axis=0))
