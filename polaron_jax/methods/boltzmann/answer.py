"""A mobility from Boltzmann's equation, and where that cannot hold."""

import math

import numpy as np

from polaron_jax.checks import InputError, widen
from polaron_jax.methods.boltzmann.basis import THERMAL_RANGE
from polaron_jax.methods.boltzmann.setting import set_up
from polaron_jax.methods.boltzmann.solve import Solution, solve
from polaron_jax.methods.call import Call, delivered, latest
from polaron_jax.models.geometry import geometry_of
from polaron_jax.probing.endless import has_stranded_carriers
from polaron_jax.results.continuation import mobility_warnings
from polaron_jax.results.statistics import standard_error
from polaron_jax.results.types import Mobility, mobility_fields
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.tolerances import CURVE_TOLERANCE

_GOALS = 0.003, 0.01  # the error at which a default run ends, for a cheap vertex and a costly one
_MANY_ENTRIES = 512  # of a vertex, from which a formula is costly
_MOST_SAMPLES = 1 << 23  # of a default run; a costly one has an eighth
_FASTEST = 1 / 2  # the carriers' mean ħ/τ, over T. Then k ℓ is 2 on a chain, and 6 in 3D.
_MOST_PHONONS = 0.7  # in the polaron, which then has Z = 1/2


def _caveat(request: Request, relaxation_rate: float) -> str:
    phonons = request.preview.phonons
    causes = {
        f"the polaron holds about {phonons:.2g} phonons": phonons > _MOST_PHONONS,
        f"the mean free path nears the wavelength (ħ/τ = {relaxation_rate:.2g} T)": relaxation_rate
        > _FASTEST,
    }
    found = [cause for cause, applies in causes.items() if applies]
    where = f"at {request.warmth}"
    return f"Boltzmann's equation does not hold {where}: {'; and '.join(found)}" if found else ""


def answer(call: Call) -> Mobility:
    request, budget, geometry = call.request, call.budget, geometry_of(call.request.model)
    if request.grid is not None:
        raise InputError("frequency: Boltzmann's method gives the mobility at zero frequency alone")
    temperature, model = request.temperature / request.units.unit, request.model
    is_costly = model.is_costly or model.branches * model.orbitals**2 > _MANY_ENTRIES
    is_stranded = model.space.is_periodic and has_stranded_carriers(
        request.preview.cold_states, THERMAL_RANGE * temperature
    )

    @latest
    def solution_of(so_far: Outcome) -> Solution:
        return solve(so_far.estimate.replicas, widen(start.basis), temperature)

    def is_infinite(so_far: Outcome) -> bool:
        return is_stranded or solution_of(so_far).is_infinite(call.direction)

    def report(so_far: Outcome) -> Report:
        """Without the truncation, which holds noise and so still falls as the run goes on."""
        mean, error, _ = solution_of(so_far).along(call.direction)
        useful = _GOALS[is_costly] * abs(mean)
        return Report(abs(mean), error, useful=useful, is_futile=is_infinite(so_far))

    asked = {"observable": "mobility", "method": "boltzmann", "direction": call.direction.tolist()}
    with call.request.session(**asked) as session:
        session.enter("collisions")  # not "boltzmann", whose sums are in a basis without pockets
        with session.stage(f"valleys, {request.warmth}"):
            sampler, task = set_up(request)
        start, most = task.start, sampler.widening * _MOST_SAMPLES // (8 if is_costly else 1)
        run = Run(sampler, task, session, f"collisions, {request.warmth}")
        outcome = run.finish(budget, Goal(most, report))
        solution, unit, energy = (
            solution_of(outcome),
            geometry.mobility_unit,
            request.units.unit,
        )
        total = {name: values.sum(0) for name, values in outcome.estimate.replicas.items()}
        mean, error, truncation = solution.along(call.direction)
        is_uncertain = not error + truncation <= CURVE_TOLERANCE * abs(mean)
        doubts = {
            "some carriers never scatter, so it is infinite": is_infinite(outcome),
            "rounding or the cut blurs its softest phonons; use 64-bit precision": is_uncertain
            and total["blurred"] > CURVE_TOLERANCE / 2 * total["branches"].sum(),
            "its basis is too poor for a rate that varies this much": is_uncertain
            and truncation > max(CURVE_TOLERANCE * mean / 2, 3 * error),
            "its error is too large; use more samples": is_uncertain,
        }
        doubt = next((text for text, applies in doubts.items() if applies), outcome.shortfall)
        nodes = widen(start.basis.nodes)
        carriers, collisions = (
            total[name][nodes[:-1].size : nodes.size] for name in ("carriers", "collisions")
        )
        path = temperature * np.trace(solution.tensor) * carriers.sum() / total["speed"]
        caveat = _caveat(request, collisions.sum() / carriers.sum() / temperature)
        fields = mobility_fields("", unit * mean, unit * error, unit * truncation)
        if is_infinite(outcome):
            fields |= dict.fromkeys(("mean", "low", "high"), math.inf)
        result = Mobility(
            **fields,
            boltzmann=fields["mean"],
            tensor=unit * solution.tensor,
            tensor_error=unit * standard_error(solution.replicas, 0),
            relaxation_time_tensor=unit * solution.relaxation_time_tensor,
            mean_free_path=float(path),
            branch_shares=total["branches"] / total["branches"].sum(),
            energies=energy * nodes[-1],
            rates=energy * collisions / np.where(carriers > 0, carriers, np.nan),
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
