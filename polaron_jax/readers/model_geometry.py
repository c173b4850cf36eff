"""The lattice of a model's file and the places of its orbitals, as people type them.

A chain or a sheet is often written in three dimensions. Its results are in its own one or two.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from polaron_jax.readers.toml_entries import Entry


class Frame(NamedTuple):
    lattice: Float[np.ndarray, "dim dim"]  # in Å
    axes: Float[np.ndarray, "dim 3"]  # its own, among those of the file

    @property
    def dim(self) -> int:
        return len(self.lattice)


def frame_of(file: Entry) -> Frame:
    given = file.get("lattice")
    rows = given if isinstance(given, list) and any(isinstance(x, list) for x in given) else [given]
    rows = [row if isinstance(row, list) else [row] for row in rows]
    dim, sizes = len(rows), {len(row) for row in rows}
    if not 1 <= dim <= 3:
        raise file.mistake("lattice", f"must hold one, two or three vectors, not {dim}")
    if len(sizes) > 1 or not dim <= min(sizes) <= 3:
        raise file.mistake(
            "lattice", f"must hold {dim} vector(s) of {dim} to 3 components each, not {given!r}"
        )
    vectors = np.array([_in_space(file.lengths("lattice", row)) for row in rows])
    if not np.linalg.det(vectors @ vectors.T) > 1e-12 * (vectors**2).sum(1).prod():
        raise file.mistake("lattice", "has vectors that are zero or parallel")
    axes = np.eye(3)[vectors.any(0)]
    if len(axes) > dim:  # it is tilted, so its first vector becomes x
        turned, sides = np.linalg.qr(vectors.T)
        axes = (turned * np.sign(np.diag(sides))).T
    return Frame(vectors @ axes.T, axes)


def _in_space(vector: np.ndarray) -> np.ndarray:
    return np.pad(vector, (0, 3 - len(vector)))


def centre_of(orbital: Entry, frame: Frame, is_alone: bool) -> np.ndarray:
    """In Å. A height above a sheet, or a distance from a chain's axis, changes no result."""
    if {"position", "cartesian"} <= orbital.values.keys():
        raise orbital.mistake("it", "needs either position or cartesian, not both")
    key = "cartesian" if "cartesian" in orbital.values else "position"
    given = orbital.get(key, [0] * frame.dim) if is_alone else orbital.get(key)
    items = given if isinstance(given, list) else [given]
    if not frame.dim <= len(items) <= 3:
        raise orbital.mistake(key, f"must hold {frame.dim} to 3 numbers, not {given!r}")
    is_length = [isinstance(x, str) for x in items if x != 0]
    if key == "position" and len(set(is_length)) > 1:
        raise orbital.mistake(key, "mixes lengths with shares of the lattice vectors")
    if key == "cartesian" or any(is_length):
        place = orbital.lengths(key, items, needs_unit=key == "position")
        return place if len(place) == frame.dim else frame.axes @ _in_space(place)
    shares = orbital.array(key, (len(items),), items)
    if shares[frame.dim :].any() and not np.array_equal(frame.axes, np.eye(frame.dim, 3)):
        raise orbital.mistake(
            key, f"counts lattice vectors, of which there are {frame.dim}; did you mean cartesian?"
        )
    return shares[: frame.dim] @ frame.lattice


def cell_of(entry: Entry, key: str, dim: int) -> np.ndarray:
    """Zeros may fill it up to three numbers."""
    given = entry.get(key, [0] * dim)
    is_padded = isinstance(given, list) and len(given) == 3
    cell = entry.array(key, (3 if is_padded else dim,), given, whole=True)
    if cell[dim:].any():
        raise entry.mistake(key, f"counts lattice vectors, of which there are {dim}: not {given}")
    return cell[:dim]
