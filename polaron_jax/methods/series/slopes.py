"""How the series' polaron changes with the model and with p, from one more run."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Count, Scalar, Tree
from polaron_jax.methods.bands import Band, pick_state
from polaron_jax.methods.finding import Verdict
from polaron_jax.methods.gradient import Change, Physics, Slope, Slopes, in_band
from polaron_jax.methods.problem import Problem, bare_band
from polaron_jax.methods.series.choice import sampler_for
from polaron_jax.methods.series.pade import from_fraction, to_fraction
from polaron_jax.methods.series.verdict import frequencies, poles_of
from polaron_jax.methods.series.window import NODES, Window
from polaron_jax.probing.units import Units
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.base import Sampler, Task
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.whole_run import run_traced
from polaron_jax.xla.host import on_host

_MOST_SAMPLES = 1 << 24  # the value may have had a budget in seconds
_STEP = 1e-5  # relative, of a central difference in double precision
_KINKED = "the mass of a model with kinks in k has no gradient, and so nor have Z and the phonons"


class _Found(NamedTuple):
    task: Task
    problem: Problem
    window: Window
    weight: Scalar
    order_used: Count


def slopes_at(
    problem: Problem, window: Window, verdict: Verdict, samples: int, request: Request
) -> Slopes:
    """`request` is the problem's, with its tangents."""
    energy = jnp.asarray(verdict.parts.energy.mean, request.dtype)[None]
    task = request.task(energy, Purpose.SLOPES, 0, problem.step.astype(request.dtype))
    task, weight = task._replace(units=Units()), verdict.parts.weight.mean
    found = lax.stop_gradient(_Found(task, problem, window, weight, verdict.order_used))
    at_pole = sampler_for(request, "frequency", energy)
    samples = min(samples, _MOST_SAMPLES)

    def of_energy(change: Change, found: _Found) -> Array:
        return change.of(partial(_energy, at_pole, samples, problem.index, found))

    of_others = partial(_of_others, sampler_for(request, "derivatives", NODES), samples)
    return Slope(of_energy, found), Slope(
        _KINKED if request.hamiltonian.rough else of_others, found
    )


def _sampled(sampler: Sampler, samples: int, task: Task, physics: Physics) -> Estimate:
    return run_traced(sampler, task._replace(model=physics[0], p=physics[1]), samples)


def _energy(sampler: Sampler, samples: int, band: int, found: _Found, physics: Physics) -> Array:
    """Dyson's equation gives dE = Z d(ε + Σ), with Σ taken at the pole."""
    (model, p), terms = physics, _sampled(sampler, samples, found.task, physics).mean[0]
    bare = model.electron(p)

    def resummed(terms: Array) -> Array:
        fraction = enumerate(to_fraction(list(terms)))
        return from_fraction([jnp.where(2 * i < found.order_used, a, 0) for i, a in fraction])

    if model.orbitals > 1:
        whole = bare + terms.sum(0)
        weights = jax.grad(resummed)(lax.stop_gradient(in_band(band, whole, terms)))
        whole = bare + (weights[:, None, None] * terms).sum(0)
        bare, terms = in_band(band, whole, bare), in_band(band, whole, terms)
    return found.weight * (bare + resummed(terms))


def _of_others(sampler: Sampler, samples: int, change: Change, found: _Found) -> Array:
    """JAX differentiates Σ and the band, and the host takes that through Dyson's equation."""
    problem = found.problem
    task = found.task._replace(grid=jnp.asarray(on_host(frequencies, NODES, problem, found.window)))

    def inputs(physics: Physics) -> Tree:
        estimate = _sampled(sampler, samples, task, physics)
        band = bare_band(*physics, task.direction)  # type: ignore[arg-type]
        return (estimate.mean, band), (estimate, band)

    jacobian, values = change.jacobian(inputs, has_aux=True)
    like = np.zeros((len(change.steps), 3))
    slopes = on_host(
        _through_dyson, like, problem, found.window, found.order_used, *values, jacobian
    )
    return (change.steps[:, None] * slopes).sum(0)


def _through_dyson(
    problem: Problem,
    window: Window,
    order_used: int,
    estimate: Estimate,
    band: Band,
    jacobian: Tree,
) -> np.ndarray:
    """(numbers, parts)"""

    def parts(shift: np.ndarray, band: Band) -> np.ndarray:
        moved = estimate._replace(mean=estimate.mean + shift, replicas=estimate.replicas + shift)
        own = problem._replace(band=band)
        if problem.matrices is not None:
            own = problem._replace(band=pick_state(band, problem.index).band, matrices=band)
        poles = poles_of(own, window, moved)
        seen = np.array([poles.weight, poles.mass, poles.phonons])[:, 0, : order_used // 2]
        return seen[:, -1] if seen.size else np.full(3, np.nan)

    def slope(number: int) -> np.ndarray:
        of_sigma, of_band = jax.tree.map(lambda x: x[..., number], jacobian)
        pace = max(
            np.abs(of_sigma).max() / np.abs(estimate.mean).max(),
            np.abs(of_band).max() / problem.scale,
        )
        step = _STEP / (pace or 1)
        up, down = (
            parts(x * of_sigma, Band(*(np.add(band, x * np.array(of_band))))) for x in (step, -step)
        )
        return (up - down) / (2 * step)

    return np.array([slope(number) for number in range(jacobian[0].shape[-1])])
