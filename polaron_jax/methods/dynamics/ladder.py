"""Runs of growing sizes, until what they leave out is as small as the wait justifies."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.failures import Failure
from polaron_jax.methods.call import Call, TooCostly
from polaron_jax.methods.dynamics.question import Question
from polaron_jax.methods.dynamics.reading import Causes, Reading
from polaron_jax.methods.dynamics.sizes import Plan, Wish, first_wish, plan_of
from polaron_jax.methods.dynamics.survey import DEEPER, choose_bases
from polaron_jax.methods.dynamics.work import guessed_work, work_of
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.devices import highest_of_hosts
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import CURVE_TOLERANCE

_LEVELLED = 0.03  # of the result, which the last third of the run may still change
# Waits are counted in work, so that a seed gives the same numbers on any machine.
_SECOND = 1.6e10  # the work that two cores do in about that time
_BRIEF, _LONGEST_ROUND, _LONGEST_RUN = 1.5, 45, 45  # in such seconds
_ACCELERATED = 32  # times the work, where there is an accelerator
_GOAL, _LOOSEST_GOAL = 0.01, 0.04  # for the error and each cause, in a brief and in a long run
_TAIL = 50  # times a current's memory: a first run that is longer still needs no foresight
_DRESSED = 0.2  # phonons in the polaron, from which an infinite lattice needs a deeper basis
_FEWEST_ROWS, _MOST_ROWS = 4, 1 << 11  # of the shallow basis; a survey holds 48 times as many

Reader = Callable[[Estimate, Plan], Reading]


class Foresight(NamedTuple):
    """Each stage must be compiled, which takes as long as a short run. These spare some.

    A checkpoint holds them, since a resumed run finds its sizes by climbing again.
    """

    brief_round: float = 4  # seconds, within which a dressed carrier starts on a deeper basis
    duration: float = 1.4  # of a current's first run, over the time in which it should die
    ahead: float = 0.5  # of its goal, from which a cause is mended along with another
    length: int = 8  # the least for a current. A ring of three, as half of six, is no measure.
    has_all_axes: bool = True
    may_draft: bool = True


class Finish(NamedTuple):
    plan: Plan
    outcome: Outcome
    reading: Reading


def _goal(seconds: float) -> float:
    """A costlier result may be rougher. The error falls as fast as this rises."""
    return _GOAL * math.sqrt(max(seconds / _BRIEF, 1))


class Ladder:
    def __init__(self, call: Call, question: Question, reader: Reader) -> None:
        self.call, self.question, self.reader = call, question, reader
        self.second = _SECOND * (_ACCELERATED if call.request.batch.parallel else 1)
        self.foresight = Foresight()
        self.wish = self._affordable(first_wish(question))

    def _look_ahead(self) -> None:
        self.wish = self.wish._replace(may_draft=self.foresight.may_draft)
        question, wish = self.question, self.wish
        if question.direction is None:
            return
        if not self.foresight.has_all_axes:
            self.question = replace(question, axes=question.direction[None])
        wider = wish._replace(length=max(wish.length, self.foresight.length))
        if wish.rows * guessed_work(question, wider).for_a_row < _LONGEST_ROUND / 2 * self.second:
            wish = wider
        if question.is_quantum.any():
            longer = min(self.foresight.duration * wish.duration, _TAIL * question.memory)
            wish = wish._replace(duration=max(wish.duration, longer))
            seconds = DEEPER * wish.rows * guessed_work(question, wish).for_a_row / self.second
            is_brief = seconds < self.foresight.brief_round and not question.lattice.sites
            if is_brief and self.call.request.preview.cold_states.rough_phonons() > _DRESSED:
                wish = wish._replace(rows=DEEPER * wish.rows)
        self.wish = wish

    def _affordable(self, wish: Wish) -> Wish:
        """Before any survey, so that a hopeless request is refused at once."""
        guess, fewest = (
            guessed_work(self.question, wish),
            _FEWEST_ROWS * self.question.lattice.orbitals,
        )
        for_a_row = guess.for_a_row / self.second
        while wish.rows * for_a_row > _LONGEST_ROUND / 4 and wish.rows > fewest:
            wish = wish._replace(rows=wish.rows // 2)
        if wish.rows * for_a_row > 2 * _LONGEST_ROUND:
            raise TooCostly(
                f"would follow {guess.cells:,} cells for {guess.steps:,.0f} steps, which is past "
                "its limit: the signal decays too slowly. A larger eta shortens the run"
            )
        return wish

    def climb(self, session: Session, label: str) -> Finish:
        def check_stop() -> None:
            if highest_of_hosts(session.signal):
                raise Interrupted

        @cache
        def bases(rows: int) -> Any:
            with session.stage(f"{label}: choosing {DEEPER**2 * rows} clouds"):
                return choose_bases(self.question, rows, self.wish.duration, check_stop)

        session.enter("dynamics")
        self.foresight = Foresight(*session.recall("foresight", self.foresight))
        session.note("foresight", self.foresight)
        self._look_ahead()
        budget, wish = self.call.budget, self.wish
        stages = itertools.count(1)
        while True:
            plan = plan_of(self.question, wish, bases(wish.rows), self.call.request.batch)
            rung = _Rung(self, plan, wish)
            outcome = rung.run(session, f"{label}, stage {next(stages)} ({plan})", budget)
            finish = Finish(plan, outcome, rung.reading(outcome.estimate))
            larger = rung.larger(outcome)
            if larger == wish or outcome.interrupted:
                return finish
            if budget.seconds:
                if outcome.sampling_seconds > budget.seconds / 2:
                    return finish
                budget = Budget(seconds=budget.seconds - outcome.sampling_seconds)
            wish = larger


class _Rung:
    """One run."""

    def __init__(self, ladder: Ladder, plan: Plan, wish: Wish) -> None:
        self.ladder, self.plan, self.wish = ladder, plan, wish
        self.start = plan.start(ladder.question)
        self.round_seconds = work_of(plan.sampler, self.start) / ladder.second

    def run(self, session: Session, label: str, budget: Budget) -> Outcome:
        sampler = self.plan.sampler
        task = self.ladder.call.request.bare_task(Purpose.DYNAMICS, 0, self.start)
        most = sampler.samples_per_round * math.ceil(_LONGEST_RUN / self.round_seconds)
        goal = Goal(most, self._report, may_be_futile=True)
        budget = budget if sampler.is_sampled else Budget(samples=1)
        return Run(sampler, task, session, label).finish(budget, goal)

    def _report(self, so_far: Outcome) -> Report:
        reading = self.reading(so_far.estimate)
        size = np.abs(reading.mean).sum()
        return Report(
            size,
            reading.error.sum(),
            reading.truncation().sum(),
            useful=_goal(so_far.rounds * self.round_seconds) * size,
            is_early=bool(so_far.estimate.failures[Failure.FEW_HEAVY]),
            is_futile=self.larger(so_far) != self.wish,
        )

    def reading(self, estimate: Estimate) -> Reading:
        return self.ladder.reader(estimate, self.plan)

    def larger(self, so_far: Outcome) -> Wish:
        """Mends the causes that stand clear of their noise, the largest first, while it can pay."""
        reading, wish, seconds = self.reading(so_far.estimate), self.wish, self.round_seconds
        if int(so_far.rounds).bit_count() > 1:  # so that a resumed run decides alike
            return wish
        shares = Causes(*map(reading.share, reading.beyond_noise(2.5)))._asdict()
        is_finer = (
            self.plan.bases[-1].rows == DEEPER**2 * wish.rows and DEEPER * wish.rows <= _MOST_ROWS
        )
        remedies = {
            "basis": ({"rows": DEEPER * wish.rows}, 1.2 * DEEPER if is_finer else math.inf),
            "step": ({"refinement": 2 * wish.refinement}, 2),
            "lattice": ({"length": 2 * wish.length}, 2 ** len(self.plan.sampler.cells)),
            "duration": ({"duration": 2 * self.plan.times * self.plan.step}, 2),
        }
        asked = self.ladder.call.budget.rel_error
        # The work counts two waves, and each further axis adds one.
        longest = _LONGEST_ROUND * 2 / max(1 + len(self.plan.question.axes), 2)
        for cause in sorted(shares, key=shares.__getitem__, reverse=True):
            change, cost = remedies[cause]
            goal = min(asked or _goal(2 * cost * seconds), _LOOSEST_GOAL)
            goal = min(goal, _LEVELLED / 2) if cause == "duration" else goal
            goal *= 1 if wish == self.wish else self.ladder.foresight.ahead
            if shares[cause] > goal and cost * seconds <= longest:
                wish, seconds = wish._replace(**change), cost * seconds  # type: ignore[arg-type]
        return wish


def doubts(estimate: Estimate, reading: Reading, xp: ModuleType) -> dict[str, Any]:
    """Each reason not to trust a result, and whether it applies. The first that does is told."""
    shares = Causes(*map(reading.share, reading.causes(xp)))
    noise = reading.share(reading.error)
    is_uncertain = ~(noise + sum(shares) <= CURVE_TOLERANCE)
    largest = xp.max(xp.stack([noise, *shares]))
    is_rising = reading.share(reading.beyond_noise(2.5, xp).duration) > _LEVELLED
    return {
        **estimate.failures,
        "the integral over time has not levelled off; a larger eta damps it": is_rising
        | is_uncertain & (shares.duration == largest),
        "the quanta that it has no room for matter too much; a larger eta needs fewer": is_uncertain
        & (shares.basis == largest),
        "the largest lattice that fits is too small; a larger eta needs less": is_uncertain
        & (shares.lattice == largest),
        "the shortest step that it can afford is too long; a larger eta needs fewer": is_uncertain
        & (shares.step == largest),
        "its error is too large; use more samples": is_uncertain,
    }
