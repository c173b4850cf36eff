"""With several orbitals, the scalar problem of one band.

The pole solves E = v†(ε + Σ(E))v, which is stationary in its eigenvector v. So each order is
projected on v and resummed as for one orbital. The mass also has a term from the turning of v.
"""

import numpy as np
from numpy.polynomial import chebyshev

from polaron_jax.evaluate.jets import DERIVATIVES
from polaron_jax.methods.bands import Band, State, expectation, pick_state
from polaron_jax.methods.problem import Problem
from polaron_jax.methods.series.dyson import Poles, solve
from polaron_jax.methods.series.pade import from_fraction, to_fraction
from polaron_jax.methods.series.window import Window
from polaron_jax.results.statistics import leave_one_out, pseudo_values
from polaron_jax.sampling.base import STREAMS
from polaron_jax.sampling.estimates import Estimate

_ITERATIONS = 3  # between the pole and its vector; the last changes nothing visible
_NOISE = 6  # standard errors, within which Σ leaves a degeneracy as it is


def solve_projected(
    problem: Problem, matrices: Band, estimate: Estimate, distances: np.ndarray, window: Window
) -> Poles:
    orders = problem.request.order // 2
    left_out = leave_one_out(estimate.mean, estimate.replicas)
    data = np.concatenate([estimate.mean[None], left_out])
    data = data.reshape(*data.shape[:2], len(DERIVATIVES), orders, *data.shape[-2:])
    u, used, vector = window.at(0), 1, pick_state(matrices, problem.index).vector
    for _ in range(_ITERATIONS):
        terms = _interpolated(data[:, :, :, :used], np.log(distances), u)
        weights = _pade_weights(expectation(vector, terms[0, 0]))
        sigma = np.einsum("k,vdk...->vd...", weights, terms)
        states = _states(matrices, problem.index, sigma)
        vector = states[0].vector

        # What the turning adds to each variant's curvature, beyond that of the fixed vector.
        turning = np.array([state.band.curvature for state in states])
        turning -= expectation(vector, sigma[:, DERIVATIVES.index("pp")])
        replicas = expectation(vector, estimate.replicas)
        scatter = pseudo_values(0, turning[1:])
        replicas[:, :, DERIVATIVES.index("pp") * orders] += scatter[:, None]
        projected = estimate._replace(
            mean=replicas.mean(0), replicas=replicas, rounding=estimate.rounding[..., 0, 0]
        )
        band = Band(*(expectation(vector, x) for x in matrices))._replace(curvature=turning[0])
        poles = solve(
            projected,
            2 * orders,
            distances,
            window,
            problem.threshold,
            band,
            problem.following(vector).band,
        )
        if inside := np.flatnonzero(np.isfinite(poles.u[0])).tolist():
            u, used = poles.u[0, inside[-1]], inside[-1] + 1
    return poles


def _interpolated(data: np.ndarray, nodes: np.ndarray, u: float) -> np.ndarray:
    """From (variants, nodes, derivatives, orders, N, N). An order's size is smooth in its log."""
    vandermonde = chebyshev.chebvander(np.r_[nodes, u] - nodes.mean(), len(nodes) - 1)
    weights = np.linalg.solve(vandermonde[:-1].T, vandermonde[-1])
    logs = np.log(np.linalg.norm(data[0, :, 0], axis=(-2, -1)) + 1e-300)
    return np.einsum("nk,vndk...->vdk...", weights[:, None] * np.exp(weights @ logs - logs), data)


def _pade_weights(terms: np.ndarray) -> np.ndarray:
    """The approximant's derivatives by its terms. It is their sum with these weights."""
    step = 1e-20 * np.diag(terms)  # imaginary, which loses no digits
    weights = from_fraction(to_fraction(list(terms[:, None] + 1j * step))).imag / np.diag(step)
    return weights if np.isfinite(weights).all() else np.ones(len(terms))


def _states(matrices: Band, index: int, sigma: np.ndarray) -> list[State]:
    """For each variant of Σ (variants, derivatives, N, N) at the pole."""
    bare = pick_state(matrices, index)
    errors = np.linalg.norm(sigma[1:].std(0), axis=(-2, -1)) * (STREAMS - 1) ** 0.5
    noise = tuple(_NOISE * errors[:2] * bool(bare.partners.size))
    states = []
    for value, d_p, d_omega, d_pp, *_ in sigma:
        energy, slope, curvature = (
            a + b for a, b in zip(matrices, (value, d_p, d_pp), strict=True)
        )
        fixed = pick_state(Band(energy, slope, curvature), index, noise)
        velocity = fixed.band.slope / (1 - expectation(fixed.vector, d_omega))
        along = slope + velocity * (d_omega - np.eye(len(slope)))
        states.append(pick_state(Band(energy, along, curvature), index, noise))
    return states
