"""The host's loop around the compiled blocks: warm-up, budget, progress and checkpoints."""

import dataclasses
import math
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from polaron_jax.checks import InputError
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.devices import from_first_host, highest_of_hosts, placement, quick_jit
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.runtime.tally import Tally, widen
from polaron_jax.sampling import estimates
from polaron_jax.sampling.base import (
    EPOCH,
    WARM_UP_EPOCH,
    Clock,
    Sampler,
    Task,
    Tuning,
    begin,
    learn,
)
from polaron_jax.sampling.choice import training_rounds
from polaron_jax.sampling.estimates import Estimate, Totals

_LOOK_SECONDS = 0.25  # between two looks at the budget and the signals
_IN_FLIGHT = 4  # blocks queued ahead, so that devices never wait for Python


class Precision(NamedTuple):
    """Of the quantities that `rel_error` refers to."""

    value: Any
    error: Any
    rounding: Any
    size: Any  # of the terms that may cancel in the value

    @property
    def note(self) -> str:
        return f"relative error {np.max(self.error / np.where(self.value, self.value, 1)):.1e}"


def highest_order(estimate: Estimate) -> Precision:
    parts = estimate.mean, estimate.error, estimate.rounding, np.exp(estimate.log_size)
    return Precision(*(np.abs(part[:, -1]) for part in parts))


class Outcome(NamedTuple):
    estimate: Estimate
    history: list[tuple[int, Any]]  # the samples so far, and the error then
    samples: int
    sampling_seconds: float
    fresh_seconds: float  # the part of them spent now, and not before a checkpoint
    setup_seconds: float
    shortfall: str | None  # why `rel_error` was not reached
    interrupted: bool


class Run:
    """One sampler on one task."""

    def __init__(self, sampler: Sampler, task: Task, session: Session, label: str) -> None:
        self.session, self.label, self.name = session, label, session.next_run()
        self.saved = session.checkpoint.runs.get(self.name) if session.checkpoint else None
        if self.saved:  # the device that began the run chose the number of chains
            sampler = dataclasses.replace(sampler, lanes=self.saved["lanes"])
        self.sampler, self.task = sampler, from_first_host(task)
        self.devices = placement()
        self.block = self.devices.block(sampler)

    def finish(
        self, budget: Budget, precision: Callable[[Estimate], Precision] | None = highest_order
    ) -> Outcome:
        start = time.perf_counter()
        with tqdm(
            desc=self.label,
            total=1.0,
            bar_format="{desc} {percentage:3.0f}%|{bar:20}|{postfix}",
            postfix="compiling",
            leave=False,
            mininterval=0.5,
            disable=not self.session.progress or jax.process_index() > 0,
        ) as self.bar:
            self._set_up(budget)
            setup_seconds = time.perf_counter() - start
            earlier = self.tally.seconds
            shortfall, interrupted = self._sample(budget, precision)
        tally, per_round = self.tally, self.sampler.samples_per_round
        history = [(t.rounds * per_round, self._estimate(t).error) for t in tally.history]
        estimate = self._estimate(tally.totals, tally.early)
        samples = tally.rounds * per_round
        seconds = tally.seconds, tally.seconds - earlier, setup_seconds
        return Outcome(estimate, history, samples, *seconds, shortfall, interrupted)

    def _show(self, fraction: float, note: str) -> None:
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(min(fraction, 1) - self.bar.n)

    def _stop_requested(self) -> bool:
        seen = highest_of_hosts(self.session.signal)
        if seen:
            self.session.signal = seen
        return bool(seen)

    def _arguments(self, task: Task, tuning: Tuning) -> tuple[Any, Any]:
        return self.devices.replicate((task, tuning._replace(optimiser=None)))

    def _set_up(self, budget: Budget) -> None:
        if self._stop_requested():
            raise Interrupted
        tuning, states = jax.device_get(quick_jit(begin)(self.sampler, self.task))
        self.states = self.devices.scatter(states)
        sums = self._compile(tuning)
        self.tally = Tally(
            self.sampler.lanes,
            tuple(self.task[4:7]),
            tuning._replace(optimiser=None),
            states,
            widen(sums),
        )
        if self.saved and self.session.checkpoint:
            self.tally = self.session.checkpoint.restore(self.name, self.tally)
            self.task = Task(*self.task[:4], *self.tally.survey, *self.task[7:])
            self.states = self.devices.scatter(self.tally.states)
        else:
            tuning = self._warm_up(tuning, training_rounds(self.sampler, budget.samples))
            self.tally.tuning = tuning._replace(optimiser=None)

    def _compile(self, tuning: Tuning) -> Any:
        """Compile the block and the training step side by side; returns zero sums."""
        clock = Clock(np.uint32(0), np.uint32(0))
        arguments = *self._arguments(self.task, tuning), self.states, self.devices.streams, clock
        traced = self.block.trace(*arguments)
        _, sums, draws = jax.tree.map(
            lambda x: np.zeros((estimates.STREAMS, *x.shape[1:]), x.dtype), traced.out_info
        )
        with ThreadPoolExecutor(1) as pool:
            block = pool.submit(traced.lower().compile)
            if not self.saved:
                quick_jit(learn)(self.sampler, self.task, tuning, sums, draws, *_step(0, 1))
            block.result()
        return sums

    def _warm_up(self, tuning: Tuning, training: int) -> Tuning:
        rounds = self.sampler.warm_up_rounds(training)
        for index in range(rounds):
            if self._stop_requested():
                raise Interrupted
            clock = Clock(np.uint32(WARM_UP_EPOCH), np.uint32(index))
            arguments = *self._arguments(self.task, tuning), self.states, self.devices.streams
            self.states, *output = self.block(*arguments, clock)
            sums, draws = self.devices.gather(output)
            step = _step(index, training)
            tuning = quick_jit(learn)(self.sampler, self.task, tuning, sums, draws, *step)
            tuning = from_first_host(tuning)
            self._show(index / rounds, "warming up")
        self.bar.reset()
        return tuning

    def _sample(
        self, budget: Budget, precision: Callable[[Estimate], Precision] | None
    ) -> tuple[str | None, bool]:
        tally = self.tally
        arguments = self._arguments(self.task, tally.tuning)
        rounds, saved_at = int(tally.rounds == 0), tally.seconds
        while True:
            self._advance(arguments, rounds)
            estimate = self._estimate(tally.totals)
            _refuse_failures(estimate, self.task)
            reached = precision(estimate) if precision else None
            fraction, shortfall = self._fraction_done(budget, reached)
            self._show(fraction, reached.note if reached else "sampling")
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
            rounds = max(
                1, min(left if budget.rel_error is None else to_doubling, to_doubling, paced)
            )

    def _advance(self, arguments: tuple[Any, Any], rounds: int) -> None:
        start, first = time.perf_counter(), self.tally.rounds
        pending: deque[Any] = deque()
        for index in range(first, first + rounds):
            clock = Clock(*(np.uint32(part) for part in divmod(index, EPOCH)))
            self.states, sums, _ = self.block(*arguments, self.states, self.devices.streams, clock)
            pending.append(sums)
            while len(pending) > (_IN_FLIGHT if index < first + rounds - 1 else 0):
                self.tally.add(self.devices.gather(pending.popleft()))
        if rounds:
            self.tally.seconds += float(from_first_host(time.perf_counter() - start))

    def _estimate(self, totals: Totals, early: Totals | None = None) -> Estimate:
        eps = float(np.finfo(self.task.p.dtype).eps)
        task, tuning = widen((self.task._replace(model=None), self.tally.tuning))  # type: ignore[arg-type]
        with np.errstate(all="ignore"):  # the estimate's own checks report what went wrong
            return estimates.estimate(self.sampler, task, tuning, totals, early, eps, np)

    def _fraction_done(self, budget: Budget, reached: Precision | None) -> tuple[float, str | None]:
        if budget.samples is not None:
            return self.tally.rounds / -(-budget.samples // self.sampler.samples_per_round), None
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


def _step(index: int, training: int) -> tuple[np.int32, np.int32]:
    return np.int32(index), np.int32(training)


def _refuse_failures(estimate: Estimate, task: Task) -> None:
    """Failures that no amount of sampling would mend."""
    failed = {name: where for name, where in estimate.failures.items() if where.any()}
    if estimates.IN_CONTINUUM in failed:
        raise InputError(f"omega: {estimates.IN_CONTINUUM}; add an imaginary part")
    if estimates.NOT_FINITE in failed:
        raise InputError(
            f"{estimates.NOT_FINITE}: check that the model's electron, phonon and vertex are "
            "finite for all momenta, or use 64-bit precision or method 'integrated'"
        )
    if estimates.OUT_OF_RANGE in failed:
        row, channel = np.argwhere(failed[estimates.OUT_OF_RANGE])[0]
        log_size, at = estimate.log_size[row, channel], task.grid[row]
        advice = "Rescale the coupling: order n is proportional to its n-th power"
        if not np.iscomplexobj(at) and at > 0:
            advice += (
                f". In imaginary time, adding c = {log_size / at:.4g} to the electron's energy "
                "(e0 or mu) also brings it near one: a shift c multiplies it by exp(-c tau)"
            )
        raise InputError(
            f"at {at:g}, {estimates.OUT_OF_RANGE}: it is about "
            f"1e{log_size / math.log(10):+.0f}. {advice}"
        )
