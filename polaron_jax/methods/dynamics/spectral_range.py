"""Where the energies of a basis lie, from its sparse matrix on the host."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from polaron_jax.methods.dynamics.question import Question
from polaron_jax.methods.dynamics.tables import Basis, values_of

STABLE = 2.6  # the radius of the half disc in which the fourth-order step does not grow
_FIELD_PEAKS = 3  # standard deviations of the field, which widen the range
_VISIBLE = 5e-4  # the least weight of a line


def matrix_of(basis: Basis, question: Question, p: np.ndarray) -> sparse.csr_array:
    """At the total momentum p, with no field and no loss."""
    moves = basis.moves
    values = values_of(moves, basis.clouds, question.lattice, p) * (moves.amplitude >= 0)
    matrix = sparse.csr_array((values, (basis.target, moves.source)), (basis.rows,) * 2)
    return matrix + sparse.diags_array(basis.edge.real)


def _lines(matrix: sparse.csr_array, start: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
    """Lanczos's energies, and their weights in `start`."""
    vector, previous, diagonal, sides = start / np.linalg.norm(start), 0 * start, [], [0.0]
    for _ in range(steps):
        moved = matrix @ vector - sides[-1] * previous
        diagonal.append(np.vdot(vector, moved).real)
        moved = moved - diagonal[-1] * vector
        sides.append(float(np.linalg.norm(moved)))
        if sides[-1] <= 1e-9 * (abs(diagonal[-1]) + max(sides)):
            break
        vector, previous = moved / sides[-1], vector
    energies, vectors = eigh_tridiagonal(np.array(diagonal), np.array(sides[1:-1]))
    return energies, vectors[0] ** 2


def lowest_line(basis: Basis, question: Question, p: np.ndarray, steps: int = 40) -> float:
    """The lowest energy at zero temperature that the bare electron at p has a share in."""
    matrix, found = matrix_of(basis, question, p), []
    for start in np.eye(question.lattice.orbitals, basis.rows):
        energies, weights = _lines(matrix, start, steps)
        found.append(energies[np.argmax(weights.cumsum() > _VISIBLE)])
    return float(min(found))


def stable_step(basis: Basis, question: Question, zero: float) -> float:
    """With all its signs alike, the matrix bounds the energies at every momentum."""
    matrix = matrix_of(basis, question, np.zeros(question.lattice.dim))
    moves, is_diagonal = basis.moves, (basis.target == basis.moves.source) & ~basis.offsets.any(1)
    values = values_of(moves, basis.clouds, question.lattice, np.zeros(question.lattice.dim))
    values = values * (moves.amplitude >= 0)
    diagonal = np.bincount(basis.target, values.real * is_diagonal, basis.rows) + basis.edge.real
    sizes = sparse.csr_array(
        (np.abs(values) * ~is_diagonal, (basis.target, moves.source)), matrix.shape
    )
    reach = max(
        _lines(sizes + sparse.diags_array(side * (diagonal - zero)), np.ones(basis.rows), 30)[0][-1]
        for side in (1, -1)
    )
    radius = math.hypot(reach + _FIELD_PEAKS * question.field_size, np.abs(basis.edge.imag).max())
    return STABLE / max(radius, 2 * question.lines[0].max())
