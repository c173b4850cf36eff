"""The host's loop around the compiled blocks: warm-up, budget, progress and checkpoints."""

import dataclasses
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from polaron_jax.checks import widen
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.devices import from_first_host, highest_of_hosts, placement
from polaron_jax.runtime.progress import Progress
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.runtime.tally import Tally
from polaron_jax.sampling.base import (
    EPOCH,
    STREAMS,
    WARM_UP_EPOCH,
    Sampler,
    Task,
    Tuning,
    begin,
    learn,
)
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.xla.options import quick_jit
from polaron_jax.xla.programs import zeros_like

_LOOK_SECONDS = 0.25  # between two looks at the budget and the signals
_CLEAR_GAIN = 0.4  # in the log of an error, whose own noise is 0.13
_TRAINED_SHARE = 0.6  # of the training, which an inherited proposal skips; at 0.85 errors grow
_IN_FLIGHT = 4  # blocks queued ahead, so that devices never wait for Python


class Precision(NamedTuple):
    """Of the quantities that `rel_error` refers to."""

    value: Any
    error: np.ndarray | float
    rounding: np.ndarray | float
    size: np.ndarray | float  # of the terms that may cancel in the value

    @property
    def note(self) -> str:
        return f"relative error {np.max(self.error / np.where(self.value, self.value, 1)):.1e}"


def highest_order(estimate: Estimate) -> Precision:
    """Of a matrix, the largest entry counts."""
    parts = estimate.mean, estimate.error, estimate.rounding, np.exp(estimate.log_size)
    return Precision(*(np.abs(x[:, -1]).reshape(len(x), -1).max(1) for x in parts))


class Outcome(NamedTuple):
    estimate: Estimate
    history: Sequence[tuple[Any, np.ndarray]] = ()  # the samples so far, and the error then
    samples: int = 0
    sampling_seconds: float = 0.0
    fresh_seconds: float = 0.0  # the part of them spent now, and not before a checkpoint
    setup_seconds: float = 0.0
    shortfall: str | None = None  # why `rel_error` was not reached
    interrupted: bool = False
    tuning: Any = None


class Compilation(NamedTuple):
    """What a dry run did."""

    sums: Sums  # all zero
    programs: list[Future[Any]]  # which may still be compiling


class Run:
    """One sampler on one task. A `proposal` from a similar task spares most of the training."""

    def __init__(
        self, sampler: Sampler, task: Task, session: Session, label: str, proposal: Any = None
    ) -> None:
        self.proposal = None if sampler.needs_doublings else proposal
        self.session, self.label, self.name = session, label, session.next_run()
        self.saved = session.checkpoint.runs.get(self.name) if session.checkpoint else None
        if self.saved:  # the device that began the run chose the number of chains
            sampler = dataclasses.replace(sampler, lanes=self.saved["lanes"])
        self.sampler, self.task = sampler, from_first_host(task)
        self.per_round = int(sampler.round_samples(self.task))
        self.devices = placement()
        self.block = self.devices.block(sampler.in_block)

    def finish(
        self,
        budget: Budget,
        precision: Callable[[Estimate], Precision] | None = highest_order,
        pilot: bool = False,
        abandon: Callable[[Estimate], bool] | None = None,
    ) -> Outcome:
        """`abandon` may end the run early. It is asked at each doubling, whatever the pace."""
        start = time.perf_counter()
        session = self.session
        session.is_idle = False  # from here on there are sums, which a signal must not lose
        with Progress(session.subject + self.label, session.progress, "compiling") as self.progress:
            # Where warm-up is cheap it ignores the budget, so an extended run equals a long one.
            brief = pilot or self.sampler.is_costly(self.task)
            with session.idling():
                self._set_up(self.sampler.training_rounds(budget.samples if brief else None))
            setup_seconds = time.perf_counter() - start
            earlier = self.tally.seconds
            shortfall, interrupted = self._sample(budget, precision, abandon)
        tally, per_round = self.tally, self.per_round
        history = [(t.rounds * per_round, self._estimate(t).error) for t in tally.history]
        estimate = self._best_estimate(tally.early)
        samples = tally.rounds * per_round
        seconds = tally.seconds, tally.seconds - earlier, setup_seconds
        return Outcome(estimate, history, samples, *seconds, shortfall, interrupted, tally.tuning)

    def _stop_requested(self) -> bool:
        seen = highest_of_hosts(self.session.signal)
        if seen:
            self.session.signal = seen
        return bool(seen)

    def _set_up(self, training: int) -> None:
        if self._stop_requested():
            raise Interrupted
        sums, programs = self.compile()
        tuning, states = jax.device_get(quick_jit(begin)(self.sampler, self.task))
        programs[0].result()  # or a sampler without warm-up would count this as sampling
        self.states = self.devices.scatter(states)
        survey = self.task.threshold, self.task.coupling, self.task.energy_scale
        self.tally = Tally(self.sampler.lanes, survey, _frozen(tuning), states, sums)
        if self.saved and self.session.checkpoint:
            self.tally = self.session.checkpoint.restore(self.name, self.tally)
            threshold, coupling, scale = self.tally.survey
            self.task = self.task._replace(
                threshold=threshold, coupling=coupling, energy_scale=scale
            )
            self.states = self.devices.scatter(self.tally.states)
        else:
            self.tally.tuning = from_first_host(_frozen(self._warm_up(tuning, training)))

    def _run_block(self, task: Task, tuning: Tuning, epoch: int, first: int, rounds: int) -> Any:
        span = np.array([epoch, first, rounds], np.uint32)
        self.states, *output = self.block(task, tuning, self.states, self.devices.streams, span)
        return output

    def compile(self) -> Compilation:
        """A dry run: starts to compile the block and the training step, and waits for nothing."""
        (tuning, states), _ = quick_jit(begin).start(self.sampler, self.task)
        tuning = zeros_like(tuning)
        placed = (
            *self.devices.replicate((self.task, _frozen(tuning))),
            self.devices.scattered_like(states),
        )
        shapes, block = self.block.start(*placed, self.devices.streams, np.zeros(3, np.uint32))
        sums, draws = jax.tree.map(lambda x: np.zeros((STREAMS, *x.shape[1:]), x.dtype), shapes[1:])
        sums, programs = _one_round(sums, 0), [block]
        if not self.saved and self.sampler.warm_up_rounds(1):
            arguments = self.sampler, self.task, tuning, sums, draws, *np.zeros(2, np.int32)
            programs.append(quick_jit(learn).start(*arguments)[1])
        return Compilation(widen(self.sampler.grouped(sums)), programs)

    def _warm_up(self, tuning: Tuning, training: int) -> Tuning:
        """Learning runs on one device, so that it rounds alike however many there are."""
        rounds, task = self.sampler.warm_up_rounds(training), self.devices.replicate(self.task)
        first = 0
        if self.proposal is not None:  # the schedule's last part, whose steps are short
            tuning, first = tuning._replace(proposal=self.proposal), int(rounds * _TRAINED_SHARE)
        for index in range(first, rounds):
            if index % 4 == 0 and self._stop_requested():
                raise Interrupted
            placed = self.devices.replicate(_frozen(tuning))
            collect = self.devices.on_one_device if self.sampler.parallel else self.devices.gather
            sums, draws = collect(self._run_block(task, placed, WARM_UP_EPOCH, index, 1))
            step = np.int32(index), np.int32(training)
            tuning = quick_jit(learn)(
                self.sampler, self.task, tuning, _one_round(sums, 0), draws, *step
            )
            self.progress.show(None, f"warming up, round {index + 1} of {rounds}")
        return tuning

    def _sample(
        self,
        budget: Budget,
        precision: Callable[[Estimate], Precision] | None,
        abandon: Callable[[Estimate], bool] | None,
    ) -> tuple[str | None, bool]:
        tally = self.tally
        task, tuning = self.devices.replicate((self.task, tally.tuning))
        rounds, saved_at = int(tally.rounds == 0), tally.seconds
        self.progress.show(0, "sampling")
        while True:
            self._advance(task, tuning, rounds)
            estimate = self._best_estimate()
            self.sampler.refuse(estimate, self.task)
            reached = precision(estimate) if precision else None
            fraction, shortfall = self._fraction_done(budget, reached)
            if abandon and tally.rounds.bit_count() == 1 and abandon(estimate):
                fraction = 1
            self.progress.show(fraction, reached.note if reached else "sampling")
            interrupted = self._stop_requested() and fraction < 1
            over = fraction >= 1 or interrupted
            changed = tally.seconds > saved_at
            if changed and (over or tally.seconds - saved_at >= self.session.checkpoint_seconds):
                self._save()
                saved_at = tally.seconds
            if over:
                return shortfall, interrupted
            left = round(tally.rounds * (1 / max(fraction, 1e-18) - 1))
            # Runs grow by doubling, which gives Sobol points their best error at each look.
            to_doubling = 2 ** tally.rounds.bit_length() - tally.rounds
            paced = int(_LOOK_SECONDS * tally.rounds / tally.seconds)
            # Every look drains the devices' queues, so a fixed budget takes no more than it must.
            rounds = min(to_doubling, paced) if abandon or budget.adaptive else paced
            if budget.rel_error is None:
                rounds = min(rounds, left)
            rounds = max(rounds, 1)

    def _advance(self, task: Task, tuning: Tuning, rounds: int) -> None:
        if not rounds:
            return
        start, queued = time.perf_counter(), self.tally.rounds
        end = queued + rounds
        pending: deque[tuple[Sums, int]] = deque()
        while self.tally.rounds < end:
            while queued < end and len(pending) < _IN_FLIGHT:
                epoch, first = divmod(queued, EPOCH)
                count = min(end - queued, EPOCH - first, self.sampler.rounds_per_block(task))
                pending.append((self._run_block(task, tuning, epoch, first, count)[0], count))
                queued += count
            sums, count = pending.popleft()
            sums = self.devices.gather(sums)
            for index in range(count):
                self.tally.add(self.sampler.grouped(_one_round(sums, index)))
        self.tally.seconds += float(from_first_host(time.perf_counter() - start))

    def _best_estimate(self, early: Totals | None = None) -> Estimate:
        """Points past a lattice rule's last doubling may add far more error than they remove."""
        tally = self.tally
        whole = self._estimate(tally.totals, early)
        if not self.sampler.needs_doublings or tally.rounds.bit_count() == 1 or not tally.history:
            return whole
        rule = self._estimate(tally.history[-1])
        with np.errstate(all="ignore"):
            gain = np.log(np.abs(whole.error / rule.error))
        # So clear a gain cannot be luck, and choosing by it biases nothing.
        return rule if np.sum(gain[np.isfinite(gain)] - _CLEAR_GAIN) > 0 else whole

    def _estimate(self, totals: Totals, early: Totals | None = None) -> Estimate:
        eps = float(np.finfo(self.task.p.dtype).eps)
        task, tuning = widen((self.task._replace(model=None, start=None), self.tally.tuning))
        with np.errstate(all="ignore"):  # the estimate's own checks report what went wrong
            return self.sampler.estimate(task, tuning, totals, early, eps, np)

    def _fraction_done(self, budget: Budget, reached: Precision | None) -> tuple[float, str | None]:
        if budget.samples is not None:
            return self.tally.rounds / -(-budget.samples // self.per_round), None
        if budget.seconds is not None:
            return self.tally.seconds / budget.seconds, None
        assert reached is not None
        target = budget.rel_error * reached.value
        # A value is zero for our purposes once it hides in a tiny error on a much larger ∫|F|.
        zero = (reached.value <= 3 * reached.error) & (reached.error <= 1e-3 * reached.size)
        if np.any(zero | (reached.value == 0)):
            return 1, "the value is zero within its error, so rel_error cannot be reached"
        if np.any((target < 1.1 * reached.rounding) & (reached.error < 0.1 * reached.value)):
            return 1, "rel_error lies below the rounding error; use 64-bit precision"
        return float(np.min(target / np.maximum(reached.error, 1e-308))) ** 2, None

    def _save(self) -> None:
        if self.session.checkpoint is None:
            return
        self.tally.states = self.devices.gather(self.states)
        try:
            self.session.checkpoint.save(self.name, self.tally)
        except OSError as error:  # stopping would lose more than going on can
            warnings.warn(f"{error.strerror}; the last good checkpoint stands", stacklevel=1)


def _one_round(sums: Sums, index: int) -> Sums:
    return {name: values[:, index] for name, values in sums.items()}


def _frozen(tuning: Tuning) -> Tuning:
    return tuning._replace(optimiser=None)
