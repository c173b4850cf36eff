"""The orbital that a population follows, and the outline by which its walkers move."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.methods.bands import Band, pick_state
from polaron_jax.methods.population.ancestry import from_parts
from polaron_jax.methods.problem import Problem
from polaron_jax.models.base import Model
from polaron_jax.models.scalar import Outline
from polaron_jax.probing.one_phonon import OnePhonon
from polaron_jax.xla.host import on_host

_QUADRATURE = 5e-3  # the relative error of Σ from the states with one phonon


class Orbitals(NamedTuple):
    vector: Any  # near the polaron's state without phonons
    projector: Any  # removes that state's degenerate partners, into which noise would turn it
    pivot: Any  # of the outline
    is_positive: Any  # whether vertices are positive numbers, so that every walker has a phase


def outline(model: Model, orbitals: Orbitals | None) -> Model:
    return model if orbitals is None else model.sketch() or Outline(model, orbitals.pivot)


def has_outline(model: Model) -> bool:
    return model.orbitals > 1 or model.sketch() is not None


def observed(orbitals: Orbitals | None, count: Array, values: Array) -> Array:
    """The walkers' total, from weights (..., parts, orbitals, walkers).

    Any measure gives the same growth. A walker with phonons may have any phase, and then only
    those without count.
    """
    if orbitals is None:
        return from_parts(values.sum(-1, keepdims=True))[..., 0, 0]
    counted = jnp.expand_dims(orbitals.is_positive | (count == 0), range(values.ndim - 1))
    totals = from_parts(jnp.where(counted, values, 0).sum(-1, keepdims=True))[..., 0]
    return sum(totals[..., a] * entry for a, entry in enumerate(orbitals.vector))  # type: ignore[return-value]


def orbitals_of(problem: Problem) -> Orbitals:
    states = problem.request.preview.one_phonon
    square = np.zeros(states.bare.shape, np.result_type(states.electron.dtype, states.vertex.dtype))
    return on_host(_lowest_state, Orbitals(square[0], square, 0.0, False), problem, states)


def _lowest_state(problem: Problem, states: OnePhonon) -> Orbitals:
    """That at second order, if the coupling lifts a degeneracy or reorders bands."""
    electron, count = np.linalg.eigvalsh(states.electron), len(states.bare)
    quantum = np.abs(states.phonon).mean()
    pivot = min(electron.min(), problem.band.energy) - quantum
    denominators = states.electron + (states.phonon[:, None, None] - pivot) * np.eye(count)
    sigma = -(states.vertex.conj().mT @ np.linalg.solve(denominators, states.vertex)).mean(0)
    bare = problem.matrices or Band(*np.reshape(problem.band, (3, 1, 1)))
    state = pick_state(bare, 0)
    level = np.column_stack([state.vector, state.partners])
    dressed = pick_state(bare._replace(energy=states.bare + sigma), 0)
    splitting = np.ptp(np.linalg.eigvalsh(level.conj().T @ sigma @ level))
    is_reordered = np.linalg.norm(dressed.vector.conj() @ level) ** 2 < 0.5
    if splitting > _QUADRATURE * np.abs(sigma).max() or is_reordered:
        state = dressed
    diagonal = states.vertex[:, :1, :1]
    is_positive = count == 1 or np.allclose(states.vertex, np.abs(diagonal) * np.eye(count))
    dtype: Any = problem.request.dtype
    if np.iscomplexobj(states.electron) or np.iscomplexobj(states.vertex):
        dtype = np.result_type(dtype, np.complex64)
    projector = np.eye(count) - state.partners @ state.partners.conj().T
    return Orbitals(
        state.vector.astype(dtype),
        projector.astype(dtype),
        np.asarray(pivot, problem.request.dtype),
        np.bool_(is_positive),
    )
