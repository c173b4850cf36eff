"""One polaron from a table, as plain arrays."""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import jax
import numpy as np

from polaron_jax.methods.clouds import picture
from polaron_jax.methods.clouds.readout import State, bare_state
from polaron_jax.methods.clouds.run import Question, Report, Run
from polaron_jax.methods.clouds.threshold import bare_edge
from polaron_jax.models.table import NO_GAP, Table
from polaron_jax.runtime.session import Interrupted
from polaron_jax.tolerances import ENERGY_TOLERANCE

_FLAT = 1e-6  # of the curvature that the hops could give


class Status(IntEnum):
    CONVERGED = 0
    SHORT_OF_GOAL = auto()
    UNSETTLED = auto()
    NO_POLE = auto()
    UNDECIDED = auto()  # whether there is one
    NO_TABLE = auto()  # as a trace may find out too late


class Solution(NamedTuple):
    """All in arrays, so that it can leave a callback."""

    values: np.ndarray  # the energy, the weight, the mass and the phonon number
    truncations: np.ndarray  # infinite for a mass that is only a lower bound
    status: int
    is_useful: bool
    is_cut_short: bool
    size: int
    bound: float
    bare_energy: float
    bare_curvature: float
    threshold: float
    continuum: float
    occupation: np.ndarray
    displacement: np.ndarray
    by_amplitude: np.ndarray  # (5, moves), of the values and the bare energy: take the real part
    by_momentum: np.ndarray


def no_solution(table: Table) -> Solution:
    count = sum(len(x.places) for x in (table.band, table.modes, table.coupling, table.coupling))
    window, values = (
        np.full(picture.shape_of(table.dim, table.branches), np.nan),
        np.full(4, np.nan),
    )
    slopes = np.full((5, count), np.nan + 0j), np.full((5, table.dim), np.nan)
    state = values, values, Status.NO_TABLE, False, False, 0
    return Solution._make([*state, *[np.nan] * 5, window, window, *slopes])


def solve(
    question: Question,
    table: Table,
    p: np.ndarray,
    line: np.ndarray,
    *,
    with_slopes: bool = False,
    report: Report = lambda *_: None,
) -> Solution:
    """`line` is the direction of the mass. Like p, it is in the coordinates of the zone."""
    numbers = np.hstack([*map(np.ravel, jax.tree.leaves(table)), p, line])
    if not (np.isfinite(numbers).all() and table.gaps().min() > NO_GAP):
        return no_solution(table)
    run = Run(table, p, line, question, report)
    try:
        run.climb()
        return _solution(run, no_solution(table), with_slopes)
    except Interrupted:
        if not run.search.is_ready:
            raise
        return _solution(run, no_solution(table), False)._replace(is_cut_short=True)


def _solution(run: Run, blank: Solution, with_slopes: bool) -> Solution:
    search, zero, band = run.search, run.zero, run.question.band
    found = blank._replace(
        threshold=zero + (bare_edge(run.continuum)[1] if len(run.continuum.modes) else math.inf),
        continuum=zero + run.edge.energy,
        size=len(search.rungs[-1].clouds.level),
        bare_energy=zero + run.bare_levels[min(band, len(run.bare_levels) - 1)],
    )
    if run.may_be_unbound:
        status = Status.NO_POLE if run.is_edge_sharp else Status.UNDECIDED
        return found._replace(status=status, is_useful=run.is_edge_sharp)
    (values, truncations), state = run.numbers(), run.state()
    is_fine = truncations[0] <= max(ENERGY_TOLERANCE * run.binding, 2 * search.rounding)
    status = Status.CONVERGED if is_fine and np.isfinite(truncations).all() else Status.UNSETTLED
    has_goal = bool(run.question.budget.rel_error)
    if has_goal and status == Status.CONVERGED and truncations[0] > run.goal:
        status = Status.SHORT_OF_GOAL

    bare = bare_state(run.space, state.bare_part, band, run.line)
    # At an inflection the curvature is zero too, but not the slope.
    is_flat = abs(bare.curvature) + abs(bare.slope) * np.linalg.norm(run.line) <= _FLAT * run.bend
    mass = (np.nan, np.nan) if is_flat else _mass(bare.curvature, values[2], truncations[2])
    curvature = values[2]
    values = np.array([values[0] + zero, np.clip(values[1], 0, 1), mass[0], max(values[3], 0)])
    truncations[2] = mass[1]
    found = found._replace(
        values=values,
        truncations=truncations,
        status=status,
        is_useful=run.is_useful or (has_goal and status == Status.CONVERGED),
        continuum=min(found.continuum, values[0] + run.continuum.at_rest),  # if that was rough
        bound=state.energy + zero + search.rounding,
        bare_energy=bare.energy + zero,
        bare_curvature=0.0 if is_flat else bare.curvature,
        occupation=picture.occupation(state),
        displacement=picture.displacement(state),
    )
    return _with_slopes(found, run, bare, curvature) if with_slopes else found


def _mass(bare: float, curvature: float, truncation: float) -> tuple[float, float]:
    """Where the curvature is not resolved, a lower bound with an infinite truncation."""
    if 3 * truncation > abs(curvature):
        return abs(bare) / (abs(curvature) + truncation), math.inf
    return bare / curvature, abs(bare / curvature) * truncation / (abs(curvature) - truncation)


def _with_slopes(found: Solution, run: Run, bare: State, curvature: float) -> Solution:
    own, (level, _, bend, _) = run.limit(State.slopes)[0], bare.slopes()
    is_resolved = np.isfinite(found.truncations[2])  # NaN would spoil the others' gradients too
    own[2] = (bend - found.values[2] * own[2]) / curvature if is_resolved else 0
    slopes, moves = np.vstack([own, level]), run.space.all_moves
    by_momentum = (1j * slopes * moves.amplitude).real @ moves.shift
    return found._replace(by_amplitude=slopes * moves.phase, by_momentum=by_momentum)
