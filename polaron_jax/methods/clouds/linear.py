"""The lowest states of a sparse matrix, and their response, by conjugate gradients.

Clouds with many phonons lie high, so the diagonal is a good preconditioner.
"""

import math

import numpy as np
from jaxtyping import Shaped
from scipy.sparse import csr_array

Waves = Shaped[np.ndarray, "states clouds"]
_MOST_STEPS = 3000
_SINGULAR = 1e-12  # of the diagonal
_SPANNED = 1e-3  # of a start: if no more is left outside the lower states, it is drawn anew


def without(states: Waves, vector: np.ndarray) -> np.ndarray:
    for state in states:
        vector = vector - np.vdot(state, vector) * state
    return vector


def lowest(
    matrix: csr_array, softness: np.ndarray, starts: Waves, tolerance: float
) -> tuple[np.ndarray, Waves, int]:
    """As many as there are `starts`, each until a step would gain about `tolerance`.

    `softness` is roughly the inverse of the diagonal above their energies. It also gives the
    number of steps.
    """
    waves, products, steps = np.zeros_like(starts), np.zeros_like(starts), 0
    for index, start in enumerate(starts):
        lower = waves[:index]
        if np.linalg.norm(own := without(lower, start)) < _SPANNED * np.linalg.norm(start):
            own = without(lower, np.random.default_rng(index).normal(size=len(own)) + 0 * own)
        waves[index], products[index], count = descend(matrix, softness, own, lower, tolerance)
        steps += count
    if len(starts) == 1:
        return np.array([np.vdot(waves, products).real]), waves, steps
    energies, mixing = np.linalg.eigh(waves.conj() @ products.T)
    return energies, mixing.T @ waves, steps


def descend(
    matrix: csr_array, softness: np.ndarray, wave: np.ndarray, lower: Waves, tolerance: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each step finds the least energy in the plane of the state and one direction."""
    wave = wave / np.linalg.norm(wave)
    product = matrix @ wave
    energy, direction, last_gain, last_push = np.vdot(wave, product).real, 0.0, 1.0, 0 * wave
    steps = 0
    while (steps := steps + 1) < _MOST_STEPS:
        residual = without(lower, energy * wave - product)
        push = without(lower, softness * residual)
        if (gain := np.vdot(residual, push).real) <= tolerance:
            break
        direction = push + (gain - np.vdot(residual, last_push).real) / last_gain * direction
        direction -= np.vdot(wave, direction) * wave
        last_gain, last_push, turned = gain, push, matrix @ direction
        square, slope = np.vdot(direction, direction).real, np.vdot(direction, residual)
        rise = np.vdot(direction, turned).real / square - energy
        coupling = abs(slope) / math.sqrt(square)
        angle = math.atan2(2 * coupling, rise) / 2
        share = math.sin(angle) * slope / (coupling * square)
        for vector, change in (wave, direction), (product, turned):
            vector *= math.cos(angle)
            vector += share * change
        energy = np.vdot(wave, product).real
    return wave, product, steps


def response(
    matrix: csr_array,
    softness: np.ndarray,
    energy: float,
    states: Waves,
    source: np.ndarray,
    tolerance: float,
    most: int = _MOST_STEPS,
) -> np.ndarray:
    """(E − H)⁻¹ `source` outside the `states`; NaN if H does not lie above E there.

    `tolerance` is that of its overlap with the source.
    """
    residual = -without(states, source)
    found, direction, last = 0 * residual, 0.0, 1.0
    for _ in range(most):
        push = without(states, softness * residual)
        if (gain := np.vdot(residual, push).real) <= tolerance:
            break
        direction, last = push + gain / last * direction, gain
        turned = without(states, matrix @ direction - energy * direction)
        if not (stiffness := np.vdot(direction, turned).real) > _SINGULAR * gain:
            return np.nan * found
        share = gain / stiffness
        found += share * direction
        residual -= share * turned
    return found
