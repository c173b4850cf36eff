"""Metropolis chains, for the paper's approaches T (`grouped`) and S (`separate`).

A chain lives on the uniform numbers behind a configuration, and a move redraws some of them.
So every move proposes from the learned density h, its proposal ratio is one, and all chains run
the same code whichever move they make. With f = F / h the chains sample
w = min(|f|, 64 c) + c, which gives the absolute value ∫F = <f / w> / <1 / w>. The floor c carries
them across zeros of F. The cap bounds the time to equilibrium: without it, states that h rarely
proposes would fill up only long after the burn-in, and bias the result.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Shaped

from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError
from polaron_jax.evaluate.graph import Graph
from polaron_jax.methods.metropolis import configurations, topology
from polaron_jax.methods.metropolis.checks import chain_checks, sigma_replicas
from polaron_jax.models.base import coordinates_per_line, has_complex_vertex
from polaron_jax.randomness import uniform
from polaron_jax.sampling.base import Task, Tuning, untrained, vertex_unit
from polaron_jax.sampling.batches import Batch, power_of_two
from polaron_jax.sampling.diagrams import DiagramSampler
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.training import train
from polaron_jax.xla.fusion import stored

METHODS = "grouped", "separate"
UPDATES_PER_ROUND = 16
BURN_IN_ROUNDS = 16
_GROUPS = 16  # of chains in a stream, summed apart: more replicas give a sharper error
_CAP = 64  # on |f| / c; the module's docstring gives the reason
_FLOOR = 0.7  # c over the mean of |f|: chains cross zeros easily, and still follow the peaks
_LEAST_SHARE = 0.15  # of the updates, dealt evenly to the moves so that none dies out
_MOVES = ("all", "momentum", "times", "time", "diagram", "vertex")


class Chains(NamedTuple):
    u: Shaped[Array, "numbers lanes"]
    weight: Array  # f


class _Updates(NamedTuple):
    updates: Array  # in a round: one while training, which wants independent draws
    restart: Array  # whether a round begins with such a draw, accepted whatever its weight
    floor: Array  # c
    mixture: Array  # the probability of each move
    odds: Array | None  # of each edge, for `separate`


@dataclass(frozen=True)
class Metropolis(DiagramSampler):
    separate: bool

    first_training = 24
    no_gradient = (
        "the Metropolis methods 'grouped' and 'separate' cannot be differentiated, since their "
        "decisions to accept have no derivative; use method='integrated'"
    )

    @property
    def samples_per_round(self) -> int:
        return super().samples_per_round * UPDATES_PER_ROUND

    @property
    def moves(self) -> tuple[str, ...]:
        return _MOVES if self.separate else _MOVES[:4]

    def warm_up_rounds(self, training: int) -> int:
        return training + BURN_IN_ROUNDS

    def _reach(self, task: Task) -> np.ndarray:
        """Shape (moves, numbers): the variant of each move that redraws a number, or -1."""
        order = self.graph.order
        blocks = {
            "momentum": np.repeat(np.arange(self.graph.lines), coordinates_per_line(task.model)),
            "time": np.arange(order - 1),
            # The first vertex and the last two leave no choice.
            "vertex": np.r_[-1, np.arange(order - 3), -1, -1][: order if self.separate else 0],
        }
        owner = np.concatenate([["all"], *([name] * len(block) for name, block in blocks.items())])
        variant = np.concatenate([[0], *blocks.values()])
        reach = {name: np.where(owner == name, variant, -1) for name in blocks}
        reach["times"], reach["diagram"] = (
            np.minimum(reach[name], 0) for name in ("time", "vertex")
        )
        reach["all"] = np.zeros_like(variant)
        return np.array([reach[move] for move in self.moves], np.int32)

    def _odds(self, proposal: configurations.Proposal) -> Array | None:
        if proposal.odds is None:
            return None
        return jnp.exp(topology.log_probabilities(self.graph, proposal.odds))

    def first_tuning(self, task: Task) -> Tuning:
        dtype, moves = task.p.dtype, len(self.moves)
        proposal = configurations.uniform_proposal(
            self.graph, self._coordinates(task), self.separate, dtype
        )
        mixture = jnp.full(moves, 1 / moves, dtype)
        one = jnp.ones((), dtype)
        settings = _Updates(jnp.int32(1), jnp.array(True), one, mixture, self._odds(proposal))
        return untrained(proposal, jnp.zeros((), dtype), settings)

    def init(self, task: Task) -> Chains:
        """Placeholders: warm-up's first round restarts the chains."""
        u = jnp.full((self._reach(task).shape[1], self.lanes), 0.5, task.p.dtype)
        is_complex = has_complex_vertex(task.model, task.p)
        return Chains(u, jnp.zeros(self.lanes, jnp.result_type(u, 1j if is_complex else 1.0)))

    def step(
        self, task: Task, tuning: Tuning, state: Chains, stream: Array, round: Array
    ) -> tuple[Chains, Sums, Any]:
        settings, reach = tuning.settings, self._reach(task)
        names = stream * self.lanes + np.arange(self.lanes, dtype=np.uint32)
        bounds = jnp.cumsum(settings.mixture)
        gain = jnp.exp(tuning.log_gain)

        def observe(weight: Array) -> tuple[Array, Array, Array]:
            size = jnp.abs(weight)
            inverse = 1 / (jnp.minimum(size, _CAP * settings.floor) + settings.floor)
            return (weight.real if self.real else weight) * inverse, inverse, size * inverse

        def update(index: Array, carry: Any) -> Any:
            chains, sums, _ = carry
            draw = round * UPDATES_PER_ROUND + index.astype(jnp.uint32)
            fresh = stored(lambda: uniform(task.key, draw, names, len(state.u) + 3, state.u.dtype))
            restart = settings.restart & (index == 0)
            move = jnp.where(restart, 0, sum(fresh[-1] >= bound for bound in bounds[:-1]))
            u = stored(lambda: jnp.where(_redrawn(reach, move, fresh[-2]), fresh[:-3], chains.u))
            weight, configuration, deep = configurations.weigh(
                self.graph, task, tuning.proposal, settings.odds, gain, u, self.parallel
            )
            old, new = observe(chains.weight), observe(weight)
            chance = stored(lambda: jnp.where(restart, 1, jnp.minimum(1, old[1] / new[1])))
            accept = fresh[-3] < chance
            chains = Chains(
                jnp.where(accept[None], u, chains.u), jnp.where(accept, weight, chains.weight)
            )
            # Measuring both outcomes, each with its probability, costs nothing and lowers the
            # variance. It also lets a NaN or an overflow reach the sums, to be reported.
            measured = (
                chance * b + jnp.where(restart, 0, (1 - chance) * a)
                for a, b in zip(old, new, strict=True)
            )
            made = np.arange(len(reach), dtype=np.int32)[:, None] == move[None]
            tried = made.astype(u.dtype)
            terms = *measured, jnp.where(made, chance[None], 0), tried, tried[0] * deep
            return chains, jax.tree.map(jnp.add, sums, terms), (configuration, jnp.abs(weight))

        counts = jnp.zeros((len(reach), self.lanes), state.u.dtype)
        zero = (*jax.tree.map(jnp.zeros_like, observe(state.weight)), counts, counts, counts[0])
        start = state, zero, self._no_draws(task)
        state, sums, draws = lax.fori_loop(0, settings.updates, update, start)
        value, norm, _ = observe(state.weight)
        # For the autocorrelation time, one state a round is enough.
        moments = jnp.stack([jnp.abs(value) ** 2, (value * norm).real, norm * norm])
        names_of_sums = "value", "norm", "size", "accepted", "proposed", "deep"
        totals = dict(zip(names_of_sums, sums, strict=True))
        totals["moments"] = moments * UPDATES_PER_ROUND
        sums = {name: total.sum(-1) for name, total in totals.items()}
        for name in ("value", "norm"):
            sums[name] = totals[name].reshape(min(self.lanes, _GROUPS), -1).sum(-1)
        return state, sums, draws

    def _no_draws(self, task: Task) -> Any:
        def zeros(rows: int, dtype: DTypeLike = task.p.dtype) -> Array:
            return jnp.zeros((rows, self.lanes), dtype)

        order = self.graph.order
        edges = zeros(order, jnp.int32) if self.separate else None
        parts = zeros(self._coordinates(task)), zeros(order - 1), zeros(order - 1), edges
        return configurations.Configuration(*parts), zeros(1)[0]

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        def after_draw() -> Tuning:
            configuration, weight = draws
            progress = (round / training).astype(weight.dtype)
            density = partial(configurations.log_density, self.graph)
            proposal, optimiser = train(
                density, tuning.proposal, tuning.optimiser, configuration, weight, progress
            )
            updates = jnp.where(round == training - 1, UPDATES_PER_ROUND, 1).astype(jnp.int32)
            settings = tuning.settings._replace(updates=updates, odds=self._odds(proposal))
            log_gain = self._regain(tuning.log_gain, weight.mean())
            return Tuning(proposal, optimiser, log_gain, settings)

        def after_burn_in() -> Tuning:
            reach = self._reach(task)
            share = (reach >= 0).mean(1) / np.maximum(reach.max(1) + 1, 1)
            # Favour the moves that renew most numbers.
            renewal = sums["accepted"] / jnp.maximum(sums["proposed"], 1e-9) * share
            favour = (renewal**2 + 1e-12).astype(task.p.dtype)
            mixture = (1 - _LEAST_SHARE) * favour / favour.sum() + _LEAST_SHARE / len(reach)
            floor = jnp.clip(_FLOOR * sums["size"] / sums["norm"].sum(), 1e-6, 1e6)
            frozen = round >= training + BURN_IN_ROUNDS // 2
            settings = tuning.settings._replace(
                restart=jnp.array(False),
                floor=jnp.where(frozen, tuning.settings.floor, floor),
                mixture=jnp.where(frozen, tuning.settings.mixture, mixture),
            )
            return tuning._replace(settings=settings)

        return lax.cond(round < training, after_draw, after_burn_in)

    def default_samples(self, grid_size: int, orbitals: int) -> int:
        return self.widening * power_of_two(2**30 / (500 + self.edges), 2**18, 2**22)

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        sums, samples = totals.sums, totals.rounds * float(self.samples_per_round)
        size = (sums["size"].sum() / sums["norm"].sum())[None, None]
        method, burn_in = METHODS[self.separate], BURN_IN_ROUNDS * UPDATES_PER_ROUND
        rates, time, failures = chain_checks(method, burn_in, totals, early, samples, xp)
        replicas = sigma_replicas(sums)[:, None, None]
        return self._scaled(task, tuning, replicas, size, failures, eps, xp)._replace(
            acceptance=dict(zip(self.moves, rates, strict=True)), autocorrelation_time=time
        )

    def log_scale(self, task: Task, tuning: Tuning, xp: ModuleType) -> Numbers:
        order, tau = self.graph.order, task.grid[:, None]
        simplex = (order - 2) * xp.log(tau) - math.lgamma(order - 1)
        units = order * xp.log(vertex_unit(task, xp)) - (order - 1) * tuning.log_gain
        return simplex + units - task.threshold * tau


def choose_metropolis(
    method: str, graph: Graph, real: bool, orbitals: int, batch: Batch
) -> Metropolis:
    if orbitals > 1:
        raise InputError(f"method {method!r} takes only one orbital; use method 'integrated'")
    separate = method == "separate"
    rows = 100 + (20 * graph.order if separate else graph.table_rows)
    # Chains pay for their burn-in, so there are only as many as fill a device.
    on_cpu = power_of_two(2**18 / rows, 32, 128)
    width = batch.width(rows * batch.itemsize, on_cpu, 2**17, f"at order {graph.order}")
    return Metropolis(**width, graph=graph, real=real, separate=separate)


def _redrawn(reach: np.ndarray, move: Array, u: Array) -> Array:
    """Which numbers (numbers, lanes) each chain redraws, for a variant of its move chosen by u."""
    masks = [
        (move == index)[None]
        & (row[:, None] == (u * max(int(row.max()) + 1, 1)).astype(row.dtype)[None])
        for index, row in enumerate(reach)
    ]
    return reduce(jnp.logical_or, masks)
