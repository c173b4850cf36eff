"""A mobility from Boltzmann's equation, and where that cannot hold."""

import math
from typing import Any

import numpy as np

from polaron_jax.checks import InputError, widen
from polaron_jax.methods.boltzmann.basis import THERMAL_RANGE
from polaron_jax.methods.boltzmann.impurities import static_screening
from polaron_jax.methods.boltzmann.sampler import Start
from polaron_jax.methods.boltzmann.setting import set_up
from polaron_jax.methods.boltzmann.solve import Refined, Solution, solve
from polaron_jax.methods.call import Call, delivered, latest
from polaron_jax.models.geometry import geometry_of
from polaron_jax.probing.endless import has_stranded_carriers, is_localised
from polaron_jax.results.continuation import mobility_warnings
from polaron_jax.results.statistics import ratio_replicas, standard_error
from polaron_jax.results.tensors import Tensor, is_null, tensor_fields
from polaron_jax.results.types import Mobility, mobility_fields
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.sampling.estimates import Sums
from polaron_jax.tolerances import CURVE_TOLERANCE

_GOALS = 0.003, 0.01  # the error at which a default run ends, for a cheap vertex and a costly one
_MANY_ENTRIES = 512  # of a vertex, from which a formula is costly
_MOST_SAMPLES = 1 << 23  # of a default run; a costly one has an eighth
_FASTEST = 1 / 2  # the carriers' mean ħ/τ, over T. Then k ℓ is 2 on a chain, and 6 in 3D.
_MOST_PHONONS = 0.7  # in the polaron, which then has Z = 1/2
_MOST_FILLED = 0.3  # of the band's thermal states; then Fermi's statistics change μ by a tenth
_ROUGHEST_RATE = 0.07  # A noisier rate rests on a few collisions, and may be far outside its error.


def _caveat(request: Request, phonons: float, relaxation_rate: float, filling: float) -> str:
    causes = {
        f"the polaron holds about {phonons:.2g} phonons": phonons > _MOST_PHONONS,
        f"the mean free path nears the wavelength (ħ/τ = {relaxation_rate:.2g} T)": relaxation_rate
        > _FASTEST,
        f"the carriers are nearly degenerate (n / N_c = {filling:.2g})": filling > _MOST_FILLED,
        "disorder localises every carrier of a chain": is_localised(request.checked),
    }
    found = [cause for cause, applies in causes.items() if applies]
    where = f"at {request.warmth}"
    return f"Boltzmann's equation does not hold {where}: {'; and '.join(found)}" if found else ""


def _is_settled(solution: Solution, tensor: Tensor) -> bool:
    values, errors, truncations, axes, _ = tensor.principal()
    is_certain = (errors + truncations <= CURVE_TOLERANCE * values) | is_null(values)
    return bool(is_certain.all()) and not any(map(solution.is_infinite, axes))


def _hall_fields(hall: Refined, is_infinite: bool) -> dict[str, Any]:
    """One number in a sheet, and none on a chain."""
    if is_infinite or not hall.truncation.size:
        return {}
    parts = hall.replicas.mean(0), standard_error(hall.replicas, 0), hall.truncation
    names = "hall_factor", "hall_factor_error", "hall_factor_truncation"
    return {name: x.squeeze()[()] for name, x in zip(names, parts, strict=True)}


def _rate_fields(carriers: np.ndarray, collisions: np.ndarray, unit: float) -> dict[str, Any]:
    """From the replicas of their sums at each energy."""
    replicas = ratio_replicas(collisions, np.where(carriers.any(0), carriers, np.nan))
    rates, error = replicas.mean(0), standard_error(replicas, 0)
    known = np.where(error < _ROUGHEST_RATE * rates, unit, np.nan)
    return {"rates": known * rates, "rates_error": known * error}


def _collision_fields(
    request: Request, replicas: Sums, start: Start, solution: Solution, has_elastic: bool
) -> tuple[dict[str, Any], float]:
    """And the carriers' mean rate."""
    nodes, energy, branches = widen(start.basis.nodes), request.units.unit, request.model.branches
    by_energy = slice(nodes[:-1].size, nodes.size)
    carriers, rates = (replicas[x][:, by_energy] for x in ("carriers", "collisions"))
    speed, shares = replicas["speed"].sum() / carriers.sum(), replicas["branches"].sum(0)
    shares = shares / shares.sum()
    diffusion = start.temperature * np.trace(solution.tensor.replicas.mean(0))
    fields = {
        "mean_free_path": float(diffusion / speed),
        "branch_shares": shares[:branches],
        "elastic_share": float(shares[branches:].sum()) if has_elastic else None,
        "energies": energy * nodes[-1],
        **_rate_fields(carriers, rates, energy),
    }
    return fields, rates.sum() / carriers.sum()


def answer(call: Call) -> Mobility:
    request, budget, geometry = call.request, call.budget, geometry_of(call.request.model)
    if request.grid is not None:
        raise InputError("frequency: Boltzmann's method gives the mobility at zero frequency alone")
    temperature, model = request.temperature / request.units.unit, request.model
    is_costly = model.is_costly or model.branches * model.orbitals**2 > _MANY_ENTRIES
    if call.impurities is not None:
        static_screening(model)
    has_elastic = bool(call.impurities or model.has_disorder)
    is_stranded = (
        model.space.is_periodic
        and not has_elastic
        and has_stranded_carriers(request.preview.cold_states, THERMAL_RANGE * temperature)
    )

    def solved(so_far: Outcome, is_rough: bool = False) -> Solution:
        return solve(so_far.estimate.replicas, widen(start.basis), temperature, is_rough)

    solution_of, goal = latest(solved), budget.rel_error or _GOALS[is_costly]

    def report(so_far: Outcome) -> Report:
        """Without the truncation, which holds noise and so still falls as the run goes on."""
        found = solved(so_far, is_rough=True)
        mean, error, _ = found.along(call.direction)
        if error < goal * abs(mean):  # as the result will have it
            mean, error, _ = solution_of(so_far).along(call.direction)
        is_futile = is_stranded or found.is_infinite(call.direction)
        return Report(abs(mean), error, useful=goal * abs(mean), is_futile=is_futile)

    asked = {"observable": "mobility", "method": "boltzmann", "direction": call.direction.tolist()}
    with call.request.session(**asked, impurities=call.impurities) as session:
        session.enter("collisions")  # not "boltzmann", whose sums are in a basis without pockets
        with session.stage(f"valleys, {request.warmth}"):
            sampler, task, filling = set_up(request, call.impurities or 0)
        start, most = task.start, sampler.widening * _MOST_SAMPLES // (8 if is_costly else 1)
        run = Run(sampler, task, session, f"collisions, {request.warmth}")
        with session.stage(f"collisions, {request.warmth}"):
            run.compile()
            phonons = request.preview.phonons  # meanwhile
        outcome = run.finish(budget, Goal(most, report, reports_halfway=True))
        solution, unit = solution_of(outcome), geometry.mobility_unit
        sums = outcome.estimate.replicas
        mean, error, truncation = solution.along(call.direction)
        is_infinite = is_stranded or solution.is_infinite(call.direction)
        is_uncertain = not error + truncation <= CURVE_TOLERANCE * abs(mean)
        doubts = {
            "some carriers never scatter, so it is infinite": is_infinite,
            "rounding or the cut blurs its softest phonons; use 64-bit precision": is_uncertain
            and sums["blurred"].sum() > CURVE_TOLERANCE / 2 * sums["branches"].sum(),
            "its basis is too poor for a rate that varies this much": is_uncertain
            and truncation > max(CURVE_TOLERANCE * mean / 2, 3 * error),
            "its error is too large; use more samples": is_uncertain,
        }
        doubt = next((text for text, applies in doubts.items() if applies), outcome.shortfall)
        collisions, relaxation_rate = _collision_fields(request, sums, start, solution, has_elastic)
        caveat = _caveat(request, phonons, relaxation_rate / temperature, filling)
        tensor = tensor_fields(*(unit * x for x in solution.tensor))
        fields = mobility_fields("", unit * mean, unit * error, unit * truncation)
        if is_infinite:
            fields |= dict.fromkeys(("mean", "low", "high"), math.inf)
        result = Mobility(
            **fields,
            boltzmann=fields["mean"],
            **tensor,
            tensor_converged=not is_stranded and _is_settled(solution, Tensor.of(tensor)),
            **_hall_fields(solution.hall, is_infinite),
            impurities=call.impurities,
            relaxation_time_tensor=unit * solution.relaxation_time_tensor,
            **collisions,
            temperature=float(request.temperature),
            direction=call.direction,
            method="boltzmann",
            approximation="Boltzmann's equation",
            converged=not doubt,
            samples=outcome.samples,
            warnings=(
                *mobility_warnings(request.temperature, doubt, request.model.has_units),
                *filter(None, [caveat]),
                *request.notes,
            ),
            **call.provenance(outcome),
        )
        return delivered(result, outcome, caveat)
