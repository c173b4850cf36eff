"""The mobility at weak coupling, from Boltzmann's equation without a relaxation time.

By Kohler's variational principle (Z. Phys. 124, 772, 1948), μ = β b A⁻¹ b in a basis for the
departure from equilibrium. Here that is |k| times a step in the energy times an odd polynomial in
the direction. The steps repeat with the strongest phonon, whose multiples are the solution's kinks.
"""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve

from polaron_jax.methods.path.medium import Medium
from polaron_jax.models.crystal import octant

_THERMAL_RANGE = 18  # times T, up to which energies count
_BINS = 1600  # in all
_RATIOS, _LENGTHS, _ANGLES, _TURNS = (
    24,
    12,
    10,
    12,
)  # nodes in k / k', ln q, its direction, around it
_DEGREE = 2  # in the squares of the direction's components


def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _polynomials(directions: np.ndarray, axis: int, degree: int) -> np.ndarray:
    x, y, z = np.moveaxis(np.roll(directions, -axis, -1), -1, 0)
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.stack([x * y ** (2 * i) * z ** (2 * j) for i, j in powers], -1)


def _collisions(medium: Medium, axis: int, degree: int, longest: float) -> CubicSpline:
    """⟨|V|² q² Y Yᵀ⟩ (channels, 2n, 2n), with Y the polynomials at k and minus those at k'.

    The mean is over ln q and all directions, as a function of the range of ln q.
    """
    along, weights = octant(_ANGLES if degree else 4)
    across = np.cross(along, [0, 0, 1])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    turns = 2 * np.pi * np.arange(_TURNS)[:, None, None] / _TURNS
    around = np.cos(turns) * across + np.sin(turns) * np.cross(along, across)
    spans, (nodes, shares) = np.linspace(1e-3, longest, _RATIOS), _unit_rule(_LENGTHS)
    table = []
    for span in spans:
        k = np.tanh(span / 2)  # with k' = 1
        q = (1 - k) * np.exp(span * nodes)[:, None, None, None]
        parallel = (1 - k**2 - q**2) / (2 * q)
        before = parallel * along + np.sqrt(np.maximum(k**2 - parallel**2, 0)) * around
        ends = np.concatenate(
            [
                _polynomials(before / k, axis, degree),
                -_polynomials(before + q * along, axis, degree),
            ],
            -1,
        )
        products = np.einsum("l,ltda,ltdb->dab", shares / _TURNS, ends, ends, optimize=True)
        table.append(np.tensordot(medium.by_direction(along).T * weights, products, 1))
    return CubicSpline(spans, np.array(table))


def _edges(medium: Medium, beta: float) -> np.ndarray:
    period = medium.omega[(medium.alphas * np.exp(-beta * medium.omega)).argmax()]
    periods = math.ceil((_THERMAL_RANGE / beta + 3 * medium.omega.max()) / period)
    inside = np.linspace(0, 1, int(np.clip(_BINS / periods, 2, 96)), endpoint=False) ** 2
    return period * np.r_[(np.arange(periods)[:, None] + inside).ravel(), periods]


def _nodes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energies and their weights, by Gauss's rule in the root of the energy."""
    nodes, weights = _unit_rule(2)
    widths = np.diff(np.sqrt(edges))[:, None]
    roots = np.sqrt(edges[:-1, None]) + widths * nodes
    return (roots**2).ravel(), (2 * roots * widths * weights).ravel()


def _along_axis(medium: Medium, beta: float, axis: int) -> float:
    degree, edges = 0 if medium.is_isotropic else _DEGREE, _edges(medium, beta)
    table = _collisions(medium, axis, degree, np.log(4 * edges[-1] / medium.omega.min() + 3))
    count, lowest = table.c.shape[-1] // 2, medium.omega.min()
    size, matrix = count * (len(edges) - 1), 0

    def places(energy: np.ndarray) -> np.ndarray:
        return count * (np.searchsorted(edges, energy)[:, None] - 1) + np.arange(count)

    for omega in np.unique(medium.omega):
        cuts = np.unique(np.r_[edges, edges - omega].clip(0, edges[-1] - omega).round(12))
        energy, weights = _nodes(cuts)
        k = np.sqrt(2 * np.column_stack([energy, energy + omega]))
        span, lengths = np.log(k.sum(1) ** 2 / (2 * omega)), k.repeat(count, 1)
        # The occupation is counted from the lowest phonon's, so that nothing underflows.
        rates = (
            weights * span * np.exp(-beta * (energy + omega - lowest)) / -np.expm1(-beta * omega)
        )
        blocks = (
            table(span)[:, medium.omega == omega].sum(1)
            * lengths[:, None]
            * (rates[:, None] * lengths)[..., None]
        )
        index = np.hstack([places(energy), places(energy + omega)])
        rows, columns = (x.ravel() for x in np.broadcast_arrays(index[..., None], index[:, None]))
        matrix += sparse.csc_array((blocks.ravel() / (2 * np.pi), (rows, columns)), (size, size))
    (energy, weights), (directions, shares) = _nodes(edges), octant()
    thermal = weights * np.sqrt(2 * energy) * np.exp(-beta * energy)
    moments = shares * directions[:, axis] @ _polynomials(directions, axis, degree)
    drive = np.bincount(
        places(energy).ravel(), np.outer(2 * energy * thermal, moments).ravel(), size
    )
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))  # type: ignore[attr-defined]
    scaled = sparse.diags_array(scale) @ matrix @ sparse.diags_array(
        scale
    ) + 1e-13 * sparse.eye_array(size)
    return (
        beta
        * np.exp(beta * lowest)
        * (scale * drive)
        @ spsolve(scaled.tocsc(), scale * drive)
        / thermal.sum()
    )


def boltzmann_mobility(medium: Medium, beta: float) -> float:
    if medium.is_isotropic:
        return float(_along_axis(medium, beta, 0))
    return float(
        sum(share * _along_axis(medium, beta, i) for i, share in enumerate(medium.shares) if share)
    )
