"""The clouds' answer to `quasiparticle`. Under a trace the whole search is one callback."""

import math
import time
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax.checks import ConvergenceWarning, InputError, is_traced, known, widen
from polaron_jax.failures import Failure
from polaron_jax.methods.clouds.run import Question
from polaron_jax.methods.clouds.solve import Solution, Status, no_solution, solve
from polaron_jax.methods.gradient import first_order_only
from polaron_jax.models.base import Model
from polaron_jax.models.geometry import geometry_of
from polaron_jax.models.table import Table
from polaron_jax.models.user import LatticeModel
from polaron_jax.probing.lowering import checked_momentum, prepare
from polaron_jax.probing.tabulate import Tabulated, table_of
from polaron_jax.results.types import Quasiparticle, Resummed
from polaron_jax.runtime.arguments import Key, key_words, origin_of, place_of, unit_vector
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.devices import from_first_host
from polaron_jax.runtime.session import Interrupted, current_session
from polaron_jax.sampling.base import STREAMS

_NOISE = 8  # times the precision: of a table's numbers, over the largest


class Asked(NamedTuple):
    """The arguments of `quasiparticle`."""

    key: Key
    model: Model
    p: ArrayLike
    direction: ArrayLike | None
    band: int
    budget: Budget
    order: int  # which only shapes the result
    progress: bool


def answer(asked: Asked, is_default: bool) -> Quasiparticle | None:
    """As the default, None for a model that it cannot take, or not to a useful accuracy."""
    started, model, words = time.perf_counter(), asked.model, key_words(asked.key)
    p, session = checked_momentum(asked.p, model.dim, float), current_session(asked.progress)
    direction = unit_vector(asked.direction, p, jnp if is_traced((p, asked.direction)) else np)
    if not isinstance(model, LatticeModel):  # which is checked as it is tabulated
        model.prepared(np.dtype(jnp.result_type(float)))
    with session.stage("tabulating the model"):
        found = None if model.space.sites else table_of(model, in_any_basis=True)
    if not (found and found.may_have_gap):
        if is_default:
            return None
        prepare(model, p, jnp.result_type(float))  # which names any mistake in its functions
        raise InputError(f"method 'clouds' {_objection(model, found)}")

    physics, searching = (found.table, *map(model.to_zone, (p, direction))), time.perf_counter()
    is_staged = is_traced(physics) and is_traced(jax.lax.stop_gradient(physics))
    can_hand_over = is_default and asked.band < model.orbitals and not is_staged
    precision = max(
        found.precision, float(jnp.finfo(jnp.result_type(float)).eps) * is_traced(physics)
    )
    question = Question(asked.band, asked.budget, can_hand_over, _NOISE * precision)
    where = "" if is_staged else place_of(known(p))
    if is_traced(physics):
        solution = _checked(_traced(question, physics), found.holds)
        parts = jax.jit(_parts)(solution, question.noise)
    else:
        with session.stage(f"clouds, {where}") as progress:
            solution = solve(question, *widen(physics), report=progress.show)
        parts = _parts(solution, question.noise)
    result = _as_result(solution, parts, asked, p, direction)
    if is_staged:
        return result

    plain = jax.tree.map(known, solution)
    if can_hand_over and not from_first_host(plain.is_useful or plain.is_cut_short):
        return None
    result = replace(result, warnings=_messages(plain, where), converged=bool(result.converged))
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if is_traced((physics, words)):
        return result
    result = replace(
        result,
        sampling_seconds=time.perf_counter() - searching,
        setup_seconds=searching - started,
        origin=replace(origin_of(model, words), device="cpu", precision=64),
    )
    if solution.is_cut_short:
        raise Interrupted(result)
    return result


def _objection(model: Model, found: Tabulated | None) -> str:
    if model.space.sites:
        return "takes an infinite lattice, and so no sites"
    if found:
        return "takes modes with a gap, but one of these falls to zero or below"
    return (
        f"takes a short-ranged lattice model whose modes have a gap. This {type(model).__name__} "
        "is no finite sum of Hermitian terms"
    )


def _messages(solution: Solution, where: str) -> tuple[str, ...]:
    reached = f"{solution.size:,.0f} clouds leave a truncation of {solution.truncations[0]:.1g}"
    doubts = {
        Status.SHORT_OF_GOAL: f"rel_error is out of reach; {reached}",
        Status.UNSETTLED: f"{reached}; give more seconds, or take another method",
        Status.NO_POLE: Failure.NO_POLE,
        Status.UNDECIDED: "the clouds cannot tell it from the continuum; take another method",
        Status.NO_TABLE: "with these numbers, the model is no short table with a gap",
    }
    if doubt := doubts.get(Status(int(solution.status))):
        return (f"the quasiparticle at {where} has not converged: {doubt}",)
    if math.isnan(solution.values[2]):
        return (f"the mass at {where} is undefined, since the band is flat",)
    return ()


def _parts(solution: Solution, noise: float) -> list[Resummed]:
    """Without their orders. A lower bound has an infinite error, as from the other methods."""
    xp: Any = jnp if is_traced(solution) else np
    fixed = jax.lax.stop_gradient(solution) if xp is jnp else solution
    # The table's rounding, to which the weight and the mass answer as an exponent of the phonons.
    sizes = xp.abs(fixed.values) * (1 + np.array([0, 1, 1, 0]) * fixed.values[3] / 4)
    truncations = fixed.truncations + noise * (sizes + np.eye(4)[0] * xp.abs(fixed.bare_energy))
    is_bound = xp.isinf(truncations) & (solution.status != Status.UNSETTLED)
    errors, truncations = xp.where(is_bound, np.inf, 0.0), xp.where(is_bound, 0, truncations)
    return [
        Resummed(mean, error, truncation, 0.0, None, None, None, xp.full(STREAMS, mean))
        for mean, error, truncation in zip(solution.values, errors, truncations, strict=True)
    ]


def _as_result(
    solution: Solution, parts: list[Resummed], asked: Asked, p: Any, direction: Any
) -> Quasiparticle:
    none = np.full(asked.order // 2, np.nan)
    energy, weight, mass, phonons = (
        replace(part, by_order=none, by_order_error=none, by_order_rounding=none) for part in parts
    )
    names = "bound bare_energy bare_curvature threshold continuum occupation displacement"
    return Quasiparticle(
        energy,
        weight,
        mass,
        solution.status == Status.CONVERGED,
        p=p,
        direction=direction,
        order=asked.order,
        orders=tuple(range(2, asked.order + 1, 2)),
        phonons=phonons,
        method="clouds",
        band=asked.band,
        lattice=geometry_of(asked.model).steps,
        **{name: getattr(solution, name) for name in names.split()},
    )


Physics = tuple[Table, Array, Array]  # with p and the line of the mass, in the zone


def _on_host(question: Question, physics: Physics, with_slopes: bool) -> Solution:
    """In floating point throughout, since integers have no tangents."""

    def rounded(solution: Solution) -> Solution:
        return jax.tree.map(lambda x: np.asarray(x, jnp.result_type(x, 1.0)), solution)

    def run(physics: Physics) -> Solution:
        solution = solve(question, *widen(physics), with_slopes=with_slopes)
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), solution, like)

    like = rounded(no_solution(physics[0]))
    if is_traced(physics):
        return jax.pure_callback(run, like, physics, vmap_method="sequential")
    return run(physics)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(question: Question, physics: Physics) -> Solution:
    return _on_host(question, physics, False)


@_traced.defjvp
def _with_tangents(question: Question, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution = _on_host(question, first_order_only(primals[0]), True)
    return solution, _change(solution, *tangents[0][:2])


@jax.jit
def _change(solution: Solution, table: Table, p: Array) -> Solution:
    band, modes, coupling = (x.listed()[2] for x in (table.band, table.modes, table.coupling))
    amplitudes = jnp.concatenate([x + 0j for x in (band, modes, coupling, coupling.conj())])
    changes = (solution.by_amplitude * amplitudes[None]).sum(1).real
    changes += (solution.by_momentum * p[None]).sum(1)
    still = jax.tree.map(jnp.zeros_like, solution)
    return still._replace(values=changes[:4], bare_energy=changes[4])


@jax.jit
def _checked(solution: Solution, holds: Any) -> Solution:
    """Against whether the table is the model, which a trace knows only as it runs."""
    return solution._replace(
        values=solution.values * jnp.where(holds, 1, jnp.nan),
        status=jnp.where(holds, solution.status, Status.NO_TABLE.value),  # type: ignore[arg-type]
        is_useful=solution.is_useful * holds,
    )
