"""The path as a sampler: chains with M modes and with 2M, for Richardson's extrapolation.

The correlator is the virial C_m = ⟨a_m ∂S/∂a_m⟩ of the phonons' action. It also equals
1 - ω_m² ⟨a_m²⟩ and ⟨∂²S/∂a_m² - (∂S/∂a_m)²⟩ / ω_m², so the differences are control variates.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Float

from polaron_jax.failures import Failure
from polaron_jax.methods.path.action import Action
from polaron_jax.methods.path.moves import Paths, paths_at, slope_at, trajectory, widths
from polaron_jax.randomness import fold_in
from polaron_jax.sampling.base import Sampler, Task, Tuning
from polaron_jax.sampling.batches import Batch, power_of_two
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.flow import matmul
from polaron_jax.sampling.streams import uniforms
from polaron_jax.xla.fusion import stored

TRAJECTORIES = 16  # of each chain in a round
MOST_REPORTED = 24  # Matsubara frequencies
_WARM_UP = 6  # rounds; chains start from the best Gaussian, and forget it in a few trajectories
_WANTED_ACCEPTANCE, _LOWEST_ACCEPTANCE = 0.8, 0.3
_MOST_LEAPS = 24


class PathStart(NamedTuple):
    coarse: Action
    fine: Action
    shares: Float[Any, "3"]  # of each axis in the current
    mixing: Float[Any, "groups 3"]  # the axes that are alike, and so are averaged

    @property
    def actions(self) -> tuple[Action, Action]:
        return self.coarse, self.fine


def _measured(action: Action, paths: Paths) -> Array:
    """The virial, less the Gaussian's so that products keep their digits; and the two zeros."""
    virial, square, force = (
        (x[:, 0] + x[:, 1]) / 2 for x in (paths.modes * paths.slope, paths.modes**2, paths.slope**2)
    )
    free, stiffness = action.free[None, :, None], (action.free[None] + action.spring)[..., None]
    zeros = virial + free * square - 1, (paths.curvature - force - free * virial) / stiffness
    return jnp.stack([virial - action.spring[..., None] / stiffness, *zeros])


@dataclass(frozen=True)
class PathSampler(Sampler):
    def rounds_per_block(self, task: Task) -> int:
        return 4

    def warm_up_rounds(self, training: int) -> int:
        return _WARM_UP

    def first_tuning(self, task: Task) -> Tuning:
        """Its settings are the leaps of a trajectory, and whether the chains start afresh."""
        return Tuning((), None, jnp.zeros(()), (jnp.full(2, 2, jnp.int32), jnp.array(True)))

    def init(self, task: Task) -> list[Array]:
        return [
            jnp.zeros((3, 2, len(x.free), self.lanes), task.p.dtype) for x in task.start.actions
        ]

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        key, (leaps, afresh) = fold_in(task.key, round, stream), tuning.settings
        levels = enumerate(zip(task.start.actions, state, strict=True))
        found = [
            self._chains(task.start, *level, fold_in(key, i), leaps[i], afresh)
            for i, level in levels
        ]
        state, means, chances = zip(*found, strict=True)
        seen = jnp.stack(means)
        sums = {
            "value": seen.sum(-1),
            "products": matmul(seen, seen.mT),
            "accepted": jnp.stack(chances),
        }
        return list(state), sums, ()

    def _chains(
        self,
        start: PathStart,
        action: Action,
        modes: Array,
        key: Array,
        leaps: Array,
        afresh: Array,
    ) -> tuple[Array, Array, Array]:
        """The new modes, each chain's mean of the rows that `readout` takes, and the acceptance."""
        numbers = modes.size // self.lanes + 1, self.lanes

        def move(index: Array, carry: Any) -> Any:
            paths, seen, accepted = carry
            u = stored(lambda: uniforms(key, index + 1, numbers, modes.dtype))
            paths, chance = trajectory(action, paths, u, leaps)
            return paths, seen + _measured(action, paths), accepted + chance

        fresh = widths(action) * ndtri(uniforms(key, jnp.uint32(0), modes.shape, modes.dtype))
        modes = stored(lambda: jnp.where(afresh, fresh, modes))
        paths = paths_at(action, modes, slope_at(action, modes))
        first = paths, jnp.zeros((3, *paths.curvature.shape), modes.dtype), 0 * paths.action
        paths, seen, accepted = lax.fori_loop(0, TRAJECTORIES, move, first)
        count = min(len(start.coarse.free), MOST_REPORTED)
        seen = jnp.concatenate([seen[:, :, :count], seen.mean(2, keepdims=True)], 2).reshape(
            3, 3, -1
        )
        rows = [
            matmul(start.shares, seen[0])[: count * self.lanes],
            *(matmul(start.mixing, x) for x in seen[1:]),
        ]
        means = jnp.concatenate([x.reshape(-1, self.lanes) for x in rows]) / TRAJECTORIES
        return paths.modes, means, accepted.sum() / TRAJECTORIES

    @property
    def samples_per_round(self) -> int:
        return super().samples_per_round * TRAJECTORIES

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        """The rejections fall as the square of the leaps."""
        leaps = tuning.settings[0]
        rejected = 1 - jnp.nan_to_num(sums["accepted"] * TRAJECTORIES)
        wanted = jnp.ceil(leaps * jnp.sqrt(rejected / (1 - _WANTED_ACCEPTANCE)) - 0.1)
        leaps = jnp.where(round < _WARM_UP - 2, jnp.clip(wanted, 1, _MOST_LEAPS), leaps)
        return tuning._replace(settings=(leaps.astype(jnp.int32), jnp.array(False)))

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """The replicas are (streams, levels, 1 + rows, rows): the means, and then the products."""
        sums, blocks = totals.sums, totals.rounds * self.lanes
        replicas = xp.concatenate([sums["value"][:, :, None], sums["products"]], 2) / blocks
        acceptance = sums["accepted"].mean(0) / blocks
        failures = {
            Failure.NOT_FINITE: ~xp.isfinite(replicas).all(),
            "the chains hardly move": acceptance.min() < _LOWEST_ACCEPTANCE,
        }
        return Estimate(replicas.mean(0), None, replicas, failures, acceptance=acceptance)


def choose_path(modes: int, batch: Batch) -> PathSampler:
    on_cpu = power_of_two(1024 / modes, 16, 64)
    return PathSampler(
        **batch.width(400 * modes * batch.itemsize, on_cpu, 2**16, f"with {2 * modes} modes")
    )
