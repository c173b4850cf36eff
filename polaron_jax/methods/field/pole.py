"""The field method: it refines the projection, the step and the lattice as it finds it must."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError
from polaron_jax.failures import Failure
from polaron_jax.methods.field.gauge import with_real_field
from polaron_jax.methods.field.guide import typical_phonon
from polaron_jax.methods.field.readout import Reading, on_lattice, orbital_of, read, sign_of
from polaron_jax.methods.field.sampler import BINS, STRETCH, Projection, choose_field, nanoseconds
from polaron_jax.methods.field.setting import SETTLED, Setting, prepare_lattice, with_half_step
from polaron_jax.methods.field.sizes import Correction, Ladder, corrected, with_size_error
from polaron_jax.methods.lags import SEEN, mass_from, memory, unsettled
from polaron_jax.methods.problem import Finding, Parts, Problem
from polaron_jax.randomness import Purpose
from polaron_jax.results.shared import Opaque
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import ENERGY_TOLERANCE

_FIRST_TIME = 6  # over a typical phonon's energy
_MOST_STRETCHES = 32  # in a bin: a projection of 1,024 steps
_CORE_SECONDS = 30  # of a default run
_TRIAL_SHARE = 6  # of that, for the smaller lattice
_SETTLED_PARTS = 0.01  # of Z, the curvature and the phonon number: a bias that is not worth a run
_ENOUGH = 2e-5, 0.003  # the errors, in the same terms, at which a default run ends early
_LOWEST_SIGN = 0.02
_LOST_SIGN = 0.1  # below this, a longer projection would leave no sign
NO_PLATEAU = "the energy has no plateau in the projection's time"


class Rung(NamedTuple):
    """What one run on one lattice found."""

    setting: Setting
    stretches: int
    halvings: int
    reading: Reading
    parts: Parts  # with the curvature in the place of the mass
    outcome: Outcome


class Size(NamedTuple):
    """Of a run on one lattice."""

    shape: tuple[int, ...]
    halvings: int
    start: Projection  # whose tables count only by their shapes


class Sizes(Opaque):
    """Of the last runs, so that a like model can be run under `jit`."""

    def __init__(self, smaller: Rung | None, last: Rung) -> None:
        self.runs = [
            Size(
                x.setting.cell.shape,
                x.halvings,
                Projection(x.setting.tables, np.int32(x.stretches)),
            )
            for x in ([smaller, last] if smaller else [last])
        ]

    def __repr__(self) -> str:
        shape, _, start = self.runs[-1]
        return f"Sizes({_named(shape)} cells, {BINS * STRETCH * start.stretches} steps)"


def suits(problem: Problem) -> bool:
    """Whether the model has a form in real space that couples to displacements."""
    model = problem.request.hamiltonian
    if not model.space.is_periodic:
        return False
    try:
        lattice = problem.request.lattice
        shape = lattice.sites or (4,) * model.dim
        with_real_field(lattice.hermitian.supercell(shape, np.zeros(model.dim)))
    except InputError:
        return False
    if math.prod(shape) > limits.FIELD_CELLS or _has_false_minima(problem):
        return False
    return Ladder(problem, lattice).fits


def _has_false_minima(problem: Problem) -> bool:
    """States in which the model does not hold, as of a buckled sheet. The field would find them."""
    lattice = problem.request.lattice
    return lattice.may_forbid and bool(problem.request.adiabatic and lattice.notes)


def answer(problem: Problem, session: Session, budget: Budget) -> Finding:
    request = problem.request
    with session.stage(f"lattices, {problem.where}"):
        if _has_false_minima(problem):
            raise InputError(
                f"method 'field' cannot take this model: {request.lattice.notes[0]}. The field "
                "would sink into them; the population does not"
            )
        ladder = Ladder(problem, request.lattice)
    if math.prod(ladder.shapes[0]) > limits.FIELD_CELLS:
        raise InputError(f"sites: method 'field' has a limit of {limits.FIELD_CELLS:,} cells")
    session.note("field", True)
    smaller = None
    for number, shape in enumerate(ladder.shapes):
        with session.stage(f"guide on {_named(shape)} cells, {problem.where}"):
            p, earlier = np.asarray(request.momentum, float), smaller and smaller.setting
            where = p, problem.step, request.dtype
            reference = session.recall(_named(shape))
            setting = prepare_lattice(ladder.lattice, shape, *where, earlier, reference)
            # Another machine may round its way to another guide, but not to another reference.
            session.note(_named(shape), (float(setting.grid.energy), float(setting.grid.step)))
            correction = ladder.correction(setting)
        is_trial, may_grow = len(ladder.shapes) > 1 and not smaller, number + 1 < len(ladder.shapes)
        ratio = ladder.ratio(smaller.setting.cell.shape, shape) if smaller else 0
        halved = partial(with_half_step, ladder.lattice, *where)
        runs = _Runs(problem, session, halved, setting, correction, smaller, ratio * may_grow)
        rung = runs.sample(budget, is_trial)
        if rung.outcome.interrupted and is_trial:
            raise Interrupted
        if rung.outcome.interrupted or not (is_trial or runs.is_too_small(rung.parts)):
            break
        smaller = rung
    parts = with_size_error(rung.parts, smaller.parts, ratio) if smaller else rung.parts
    finding = judge(problem, rung, parts)._replace(sizes=Sizes(smaller, rung))
    # The guide is a bound only on its own lattice, or with the adiabatic energy's correction.
    is_bound = ladder.lattice.sites or ladder.limit
    return finding._replace(bound=setting.guide.energy + correction.energy) if is_bound else finding


def _named(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


@dataclass
class _Runs:
    """Those on one lattice, with a longer projection or a shorter step where that is needed."""

    problem: Problem
    session: Session
    halved: Callable[[Setting], Setting]  # with half the time step
    setting: Setting
    correction: Correction
    smaller: Rung | None
    ratio: float  # of the size's error to the change from `smaller`; zero if it cannot grow
    halvings: int = 0  # of the time step

    def sample(self, budget: Budget, is_trial: bool) -> Rung:
        grid = self.setting.grid
        steps = _FIRST_TIME / typical_phonon(self.setting.cell) / grid.step
        stretches = min(math.ceil(steps / (BINS * STRETCH)), _MOST_STRETCHES)
        if self.smaller:
            stretches = max(stretches, self.smaller.stretches >> self.smaller.halvings)
        while True:
            rung = self._run(budget, stretches, is_trial)
            if rung.outcome.interrupted:
                return rung
            if not self._is_too_short(rung.reading, rung.parts, stretches, rung.outcome.estimate):
                if is_trial or not self._is_too_coarse(rung.parts, stretches):
                    return rung
                self.halvings += 1
                self.setting = self.halved(self.setting)
            stretches *= 2

    def _run(self, budget: Budget, stretches: int, is_trial: bool) -> Rung:
        problem, setting, shape = self.problem, self.setting, self.setting.cell.shape
        start = Projection(setting.tables, np.int32(stretches))
        sampler = choose_field(shape, start, problem.request.batch)
        default = sampler.widening * int(1e9 * _CORE_SECONDS / nanoseconds(shape, setting.tables))
        name = f"field{_named(shape)}-{stretches}-{self.halvings}"
        if is_trial:  # kept, so that a run with a larger budget resumes from the same choices
            share = min(default, budget.samples or default) // _TRIAL_SHARE + 1
            budget = Budget(self.session.recall(name, share))
            self.session.note(name, budget.samples)
        self.session.enter(name)
        task = problem.request.bare_task(
            Purpose.FIELD, setting.cell.cells * 2 * _MOST_STRETCHES + stretches, start
        )
        run = Run(sampler, task, self.session, f"field on {_named(shape)} cells, {problem.where}")

        def found(estimate: Estimate) -> tuple[Reading, Parts]:
            with np.errstate(all="ignore"):  # the checks report what is not finite
                reading = read(estimate, setting, stretches)
                walkers = run.tally.rounds * run.sampler.samples_per_round
                return reading, corrected(
                    on_lattice(reading, setting, walkers, problem), self.correction
                )

        def precision(estimate: Estimate) -> Precision:
            _, (energy, *_) = found(estimate)
            error = energy.error if np.isfinite(energy.error) else problem.scale
            size = problem.size_of(np.nan_to_num(energy.mean))
            return Precision(size, error, energy.rounding, problem.scale)

        def is_over(estimate: Estimate) -> bool:
            reading, parts = found(estimate)
            is_enough = (is_trial or budget == Budget()) and self._is_precise(
                parts, run.sampler.widening
            )
            is_hopeless = budget.rel_error and not sign_of(estimate) > _LOWEST_SIGN
            return bool(
                is_enough
                or is_hopeless
                or self.is_too_small(parts)
                or self._is_too_short(reading, parts, stretches, estimate)
                or (not is_trial and self._is_too_coarse(parts, stretches))
            )

        outcome = run.finish(budget.or_samples(default), precision, abandon=is_over)
        return Rung(setting, stretches, self.halvings, *found(outcome.estimate), outcome)

    def _sizes(self, parts: Parts, of_energy: float, of_others: float) -> np.ndarray:
        energy, weight, curvature, phonons = parts
        bend = max(abs(curvature.mean), abs(self.problem.band.curvature) / 10)
        others = of_others * np.array([max(weight.mean, 0.1), 3 * bend, phonons.mean])
        return np.r_[of_energy * abs(self.problem.band.energy - energy.mean), others]

    def _is_precise(self, parts: Parts, widening: int) -> bool:
        wanted = self._sizes(parts, *_ENOUGH) / widening**0.5
        return bool(np.all([x.error - x.rounding for x in parts] <= wanted))

    def _is_too_short(
        self, reading: Reading, parts: Parts, stretches: int, estimate: Estimate
    ) -> bool:
        with np.errstate(all="ignore"):
            tails, significances = np.array([memory(each) for each in reading]).T
        if self.problem.is_split:  # whose curvature is only a bound
            tails[Reading._fields.index("curvature")] = 0
        remembers = (significances > SEEN) & (tails > self._sizes(parts, SETTLED, _SETTLED_PARTS))
        return (
            remembers.any() and 2 * stretches <= _MOST_STRETCHES and sign_of(estimate) > _LOST_SIGN
        )

    def _is_too_coarse(self, parts: Parts, stretches: int) -> bool:
        """Whether the step's bias exceeds all other doubt. Half the step leaves a sixteenth."""
        energy, bias = parts.energy, self.setting.step_bias
        size_noise = self.smaller.parts.energy.error if self.smaller else 0
        others = energy.error + size_noise + energy.truncation - bias
        return bool(bias > others and 2 * stretches <= _MOST_STRETCHES)

    def is_too_small(self, parts: Parts) -> bool:
        if self.smaller is None:
            return False
        pairs = list(zip(parts, self.smaller.parts, strict=True))
        changes = np.array([abs(a.mean - b.mean) for a, b in pairs])
        noise = np.array([np.hypot(a.error, b.error) for a, b in pairs])
        # Where the corrections leave more doubt than the size does, a larger lattice is no use.
        # The rest of a truncation is mostly noise at first, and would only put this off.
        doubts = corrected(Parts(*(replace(x, truncation=0) for x in parts)), self.correction)
        allowed = self._sizes(parts, SETTLED, _SETTLED_PARTS) + [2 * x.truncation for x in doubts]
        allowed[0] += 2 * self.setting.step_bias
        return bool(np.any((changes > SEEN * noise) & (self.ratio * changes > allowed)))


def judge(problem: Problem, rung: Rung, parts: Parts) -> Finding:
    outcome, energy = rung.outcome, parts.energy
    if problem.matrices is not None:
        problem = problem._replace(band=problem.band_of(orbital_of(rung.setting)))
    allowed = ENERGY_TOLERANCE * (problem.band.energy - energy.mean)
    with np.errstate(all="ignore"):
        sign, tail = sign_of(outcome.estimate), memory(rung.reading.energy)
        mass = mass_from(parts.mass, problem.band.curvature, problem.is_split)
    parts = parts._replace(mass=mass)
    checks = {
        **outcome.estimate.failures,
        "the walkers' signs cancel too strongly": not sign > _LOWEST_SIGN,
        Failure.LOST_IN_ROUNDING: allowed < energy.rounding,
        NO_PLATEAU: tail[0] > allowed / 2 and tail[1] > SEEN,
        f"{_named(rung.setting.cell.shape)} cells are too few; use the population": (
            energy.truncation > max(allowed, 3 * energy.error)
        ),
        **unsettled(parts, allowed, "field"),
    }
    doubts = [outcome.shortfall] if outcome.shortfall else []
    doubts += [cause for cause, failed in checks.items() if failed][:1] + problem.against_bound(
        energy
    )
    return Finding("field", parts, doubts, outcome, sign, (problem, rung), band=problem.band)
