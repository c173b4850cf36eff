"""One band out of a matrix, by perturbation theory in a step along p that allows degeneracy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.tolerances import ROUNDING


class Band(NamedTuple):
    """An energy at p, with its derivatives along one direction. Each may be a matrix."""

    energy: Any
    slope: Any
    curvature: Any


class State(NamedTuple):
    vector: np.ndarray
    partners: Shaped[np.ndarray, "orbitals partners"]  # the other states of the same energy
    band: Band  # of numbers


def pick_state(matrices: Band, index: int, noise: tuple[float, float] = (0, 0)) -> State:
    """The `index`-th from below, just past p. Energies and slopes within `noise` are equal."""
    energies, vectors = np.linalg.eigh(matrices.energy)
    bend = np.abs(matrices.curvature).max()  # sets the rounding where energy and slope are zero
    inside = np.abs(energies - energies[index]) <= noise[0] + ROUNDING * (
        np.abs(energies).max() + bend / 30
    )
    level, others = vectors[:, inside], vectors[:, ~inside]
    mixing = others.conj().T @ matrices.slope
    gaps = energies[index] - energies[~inside]
    curvature = matrices.curvature + 2 * mixing.conj().T @ (mixing / gaps[:, None])

    place = index - inside.argmax()
    slopes, rotation = np.linalg.eigh(level.conj().T @ matrices.slope @ level)
    tied = np.abs(slopes - slopes[place]) <= noise[1] + ROUNDING * (
        np.abs(matrices.slope).max() + 10 * bend
    )
    level = level @ rotation
    same = level[:, tied]
    level = level.astype(np.result_type(level, curvature))
    level[:, tied] = same @ np.linalg.eigh(same.conj().T @ curvature @ same)[1]
    vector = level[:, place]
    band = Band(*(expectation(vector, x) for x in (matrices.energy, matrices.slope, curvature)))
    # In a flat band the two parts of the curvature cancel; a near band magnifies their rounding.
    magnified = (np.abs(mixing @ vector / gaps) ** 2).sum() * np.abs(energies).max() / 10
    if abs(band.curvature) < ROUNDING * (bend + magnified):
        band = band._replace(curvature=0 * band.curvature)
    return State(vector, np.delete(level, place, 1), band)


def expectation(vector: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (matrices @ vector @ vector.conj()).real
