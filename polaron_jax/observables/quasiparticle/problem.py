"""What every method of finding the quasiparticle starts from, and what it hands back."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from polaron_jax.checks import InputError, check_finite
from polaron_jax.models.base import Model
from polaron_jax.observables.request import Request
from polaron_jax.results.types import Quasiparticle, Resummed
from polaron_jax.runtime.devices import from_first_host
from polaron_jax.runtime.driver import Outcome


class Band(NamedTuple):
    """The bare electron at p, with its derivatives along one direction."""

    energy: float
    slope: float
    curvature: float


class Problem(NamedTuple):
    request: Request
    direction: np.ndarray  # along which the mass is taken
    band: Band
    threshold: float
    coupling: float
    scale: float

    @property
    def rounding(self) -> float:
        """Of an energy."""
        return float(np.finfo(self.request.dtype).eps) * self.scale

    @property
    def where(self) -> str:
        return "p = " + ", ".join(f"{component:g}" for component in np.ravel(self.request.p))


class Finding(NamedTuple):
    """A method's answer."""

    parts: list[Resummed]  # the energy, the weight and the mass
    doubts: list[str]  # why it has not converged
    outcome: Outcome | None  # of its main run


def pose(request: Request, direction: ArrayLike | None) -> Problem:
    vector = _unit_vector(direction, request)
    band = _bare_band(request.ready, request.momentum, vector.astype(request.dtype))
    band, survey = from_first_host((band, request.survey))
    return Problem(request, vector, Band(*map(float, band)), *map(float, survey))


def _unit_vector(direction: ArrayLike | None, request: Request) -> np.ndarray:
    p = np.asarray(request.momentum, float)
    if direction is None:
        direction = p if p.any() else np.eye(len(p))[0]
    vector = np.ravel(np.asarray(check_finite("direction", direction), float))
    if vector.shape != p.shape or not vector.any():
        raise InputError(f"direction must be a non-zero vector with {len(p)} component(s)")
    return vector / np.linalg.norm(vector)


@jax.jit
def _bare_band(model: Model, p: jax.Array, direction: jax.Array) -> tuple[jax.Array, ...]:
    def with_slope(p: jax.Array) -> Any:
        return jax.jvp(model.electron, (p,), (direction,))

    (energy, slope), (_, curvature) = jax.jvp(with_slope, (p,), (direction,))
    return energy, slope, curvature


def order_used(energy: Resummed) -> int:
    return 2 * int(np.flatnonzero(np.isfinite(energy.by_order)).max(initial=-1) + 1)


def conclude(problem: Problem, finding: Finding) -> Quasiparticle:
    request, outcome = problem.request, finding.outcome
    energy, weight, mass = finding.parts
    messages = [
        f"the quasiparticle at {problem.where} has not converged: {doubt}"
        for doubt in finding.doubts
    ]
    if not finding.doubts and not np.isfinite(mass.mean):
        messages.append(f"the mass at {problem.where} is undefined, since the band is flat")
    elapsed = time.perf_counter() - request.started
    return Quasiparticle(
        energy,
        weight,
        mass,
        converged=not finding.doubts,
        p=np.ravel(np.asarray(request.p, float)),
        direction=problem.direction,
        bare_energy=problem.band.energy,
        threshold=problem.threshold,
        order=request.order,
        orders=tuple(range(2, request.order + 1, 2)),
        order_used=order_used(energy),
        samples=outcome.samples if outcome else 0,
        sampling_seconds=outcome.sampling_seconds if outcome else 0.0,
        setup_seconds=elapsed - (outcome.fresh_seconds if outcome else 0),
        warnings=tuple(messages),
        origin=request.origin(),
    )
