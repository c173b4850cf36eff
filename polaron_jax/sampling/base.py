"""What all samplers share.

A run has `STREAMS` independent streams, each a set of `lanes` chains or one randomisation of
Sobol points. In a *round*, every stream makes one `step` and returns its sums. The errors come
from the scatter between streams.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Count
from polaron_jax.checks import InputError
from polaron_jax.failures import Failure
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.probing.peaks import Resolution
from polaron_jax.probing.units import Units
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.training import start_training

if TYPE_CHECKING:
    from optax import OptState

STREAMS = 32
EPOCH = 1 << 16  # rounds that share one key, which keeps every counter inside 32 bits


_WARM_UP_SHARE, _FEWEST_LANES = 2, 64  # training needs no more points in a round than these give


class Task(NamedTuple):
    """The numbers of one run. Changing them never recompiles."""

    key: Array  # two 32-bit words
    model: Hamiltonian
    p: Array
    grid: Array  # the times or frequencies
    threshold: Array
    coupling: Array  # a typical vertex
    energy_scale: Array  # of the numbers that are added into an energy, for rounding errors
    direction: Array | None = None  # of the derivatives with respect to p
    start: Any = None  # what the method has found out beforehand
    units: Units = Units()  # of all the energies above
    resolution: Resolution = Resolution()


class Tuning(NamedTuple):
    """What warm-up learns, and sampling keeps frozen."""

    proposal: Any
    optimiser: "OptState | None"
    log_gain: Array  # each segment's weight is scaled by this, to keep products in range
    settings: Any  # the sampler's own


class Clock(NamedTuple):
    epoch: Count
    round: Count  # within the epoch


WARM_UP_EPOCH = 2**32 - 1


@dataclass(frozen=True)
class Sampler(ABC):
    """The static half of a run: hashable, so that it selects the compiled code."""

    lanes: int
    parallel: bool  # whether a device runs its streams all at once
    cpu_lanes: int = field(default=0, kw_only=True, compare=False, repr=False)  # see `widening`
    gains_by_optimising: ClassVar[bool] = True  # or else it is compiled for the least waiting
    no_gradient: ClassVar[str] = ""  # why it cannot be differentiated, if it cannot
    remembers_warm_up: ClassVar[bool] = False  # whether its sums reach back into it

    @property
    def samples_per_round(self) -> int:
        return STREAMS * self.lanes

    @property
    def widening(self) -> int:
        """An accelerator's batch over the CPU's, which takes about as long for a round.

        So a default run makes as many rounds on either, and has this many times the samples.
        """
        return max(self.lanes // self.cpu_lanes, 1) if self.parallel and self.cpu_lanes else 1

    @property
    def needs_doublings(self) -> bool:
        """Whether its points are much better after a power of two of rounds."""
        return False

    @property
    def in_block(self) -> Self:
        """Without what only its warm-up needs to know, so that such samplers share their block."""
        return self

    def round_samples(self, task: Task) -> int:
        """For a sampler whose rounds have a length that depends on the task."""
        return self.samples_per_round

    def rounds_per_block(self, task: Task) -> int:
        """Several, to spare the host; but one where a long grid makes the sums large."""
        return 16 if len(task.grid) <= 16 else 1

    def grouped(self, sums: Sums) -> Sums:
        """What the host keeps of the streams' sums."""
        return sums

    def training_rounds(self, samples: int | None) -> int:
        """Of the warm-up; fewer for a run of `samples` so short that training would dominate."""
        return 0

    def fitted(self, samples: int | None) -> Self:
        """An accelerator's batch, cut until the warm-up draws a few times a user's `samples`."""
        rounds = self.warm_up_rounds(self.training_rounds(None))
        if not (self.parallel and samples and rounds):
            return self
        most = _WARM_UP_SHARE * samples / rounds / self.samples_per_round * self.lanes
        return replace(self, lanes=min(self.lanes, max(2 ** int(math.log2(most)), _FEWEST_LANES)))

    def is_costly(self, task: Task) -> bool:
        """Whether training takes so long that a short budget should shorten it."""
        return False

    def refuse(self, estimate: Estimate, task: Task) -> None:
        """Raise for a failure that no amount of sampling would mend."""
        if np.any(estimate.failures.get(Failure.NOT_FINITE, False)):
            raise InputError(
                f"{Failure.NOT_FINITE}: check that the model's electron, phonon and vertex are "
                "finite for all momenta, or use 64-bit precision or method 'integrated'"
            )

    def first_tuning(self, task: Task) -> Tuning:
        """Before warm-up. A sampler that learns nothing needs only what it is handed."""
        return Tuning((), None, jnp.zeros(()), ())

    def init(self, task: Task) -> Any:
        """One stream's state."""
        return ()

    @abstractmethod
    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        """One round of one stream: its new state, its sums, and the points to learn from."""

    @abstractmethod
    def estimate(
        self, task: Task, tuning: Tuning, totals: Totals, early: Totals | None, eps: float, xp: Any
    ) -> Estimate:
        """`early` are the totals at some point in the first half of the run, if there was one."""

    def warm_up_rounds(self, training: int) -> int:
        """The length of a warm-up that has `training` rounds of training."""
        return training

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        """Learn from one round of warm-up, given the means of its sums and all its draws."""
        return tuning


def untrained(proposal: Any, log_gain: Array, settings: Any) -> Tuning:
    return Tuning(proposal, start_training(proposal), log_gain, settings)


def vertex_unit(task: Task, xp: ModuleType = jnp) -> Any:
    return xp.where(task.coupling > 0, task.coupling, 1)


def begin(sampler: Sampler, task: Task) -> tuple[Tuning, Any]:
    """The tuning and all streams' states, before warm-up."""
    states = jax.vmap(lambda: sampler.init(task), axis_size=STREAMS)()
    return sampler.first_tuning(task), states


def run_round(
    sampler: Sampler, task: Task, tuning: Tuning, states: Any, streams: Array, clock: Clock
) -> tuple[Any, Sums, Any]:
    """One step of the given streams: in turn on the CPU, to stay in cache; else all at once."""
    task = task._replace(key=fold_in(task.key, clock.epoch))

    # Recomputing a step in the backward pass keeps the memory of a gradient flat.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(stream: tuple[Any, Array]) -> tuple[Any, Sums, Any]:
        return sampler.step(task, tuning, *stream, jnp.uint32(clock.round))

    if sampler.parallel:
        return jax.vmap(step)((states, streams))
    return lax.map(step, (states, streams))


def run_block(
    sampler: Sampler, task: Task, tuning: Tuning, states: Any, streams: Array, span: Array
) -> tuple[Any, Sums, Any]:
    """`span` is the epoch, the first round and their count. The sums are (streams, rounds, ...)."""
    epoch, first_round, count = span
    one_round = jax.jit(partial(run_round, sampler))  # so that it is traced only once

    def arguments(states: Any, index: Array) -> tuple[Any, ...]:
        return task, tuning, states, streams, Clock(epoch, first_round + index)

    def advance(index: Array, carry: Any) -> Any:
        states, sums, draws = one_round(*arguments(carry[0], index))
        return (
            states,
            jax.tree.map(lambda all, new: all.at[:, index].set(new), carry[1], sums),
            draws,
        )

    first = jnp.zeros_like(count)
    _, sums, draws = one_round.eval_shape(*arguments(states, first))
    rounds = sampler.rounds_per_block(task)
    sums = jax.tree.map(lambda x: jnp.zeros((x.shape[0], rounds, *x.shape[1:]), x.dtype), sums)
    draws = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), draws)
    return lax.fori_loop(first, count, advance, (states, sums, draws))


def learn(
    sampler: Sampler,
    task: Task,
    tuning: Tuning,
    sums: Sums,
    draws: Any,
    round: Array,
    training: Any,
) -> Tuning:
    """`sampler.adapt` on the output of `run_round` for all streams."""
    means = jax.tree.map(lambda leaf: leaf.sum(0) / sampler.samples_per_round, sums)
    draws = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), draws
    )
    return sampler.adapt(task, tuning, means, draws, round, training)
