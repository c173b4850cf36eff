"""Σ at real frequencies with its derivatives by p and ω."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Numbers
from polaron_jax.evaluate.jets import DERIVATIVES, sweep_jets
from polaron_jax.evaluate.tables import Lines, tabulate
from polaron_jax.methods.series.frequency import FrequencySampler
from polaron_jax.methods.series.integrated import importance, point_sums, sizes_of
from polaron_jax.sampling.base import Task, Tuning
from polaron_jax.sampling.estimates import Sums
from polaron_jax.xla.matrices import shifted


class _Differentiation(NamedTuple):
    typical: Array
    differentiate: Array


@dataclass(frozen=True)
class DerivativeSampler(FrequencySampler):
    """The channels run over the orders, for one of the `DERIVATIVES` after another.

    They cost many times more than Σ alone, so they are left at zero during warm-up, and in a
    task whose `direction` is zero. The last is by a shift of every phonon's energy.
    """

    gains_by_optimising = False

    def first_tuning(self, task: Task) -> Tuning:
        tuning = super().first_tuning(task)
        return tuning._replace(settings=_Differentiation(tuning.settings, jnp.array(False)))

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        assert task.direction is not None
        tuning = super().adapt(task, tuning, sums, draws, round, training)
        differentiate = (round == training - 1) & task.direction.any()
        return tuning._replace(settings=_Differentiation(tuning.settings, differentiate))

    def _measure(
        self, task: Task, tuning: Tuning, lines: Lines, weights: Array
    ) -> tuple[Sums, Array]:
        def tables(p: Array) -> Any:
            return tabulate(self.graph, task.model, p, lines, task.threshold)

        def with_slope(p: Array) -> Any:
            return jax.jvp(tables, (p,), (task.direction,))

        (table, slope), (_, curvature) = jax.jvp(with_slope, (task.p,), (task.direction,))

        open_lines = np.bitwise_count(np.arange(2**self.graph.lines))[:, None].astype(task.p.dtype)

        def alone(z: Array, log_gain: Array) -> Array:
            value = self._orders(table[0], table[1], z, log_gain) * weights
            return jnp.concatenate([value, *[jnp.zeros_like(value)] * (len(DERIVATIVES) - 1)])

        def by_jets(z: Array, log_gain: Array) -> Array:
            energy, vertex = zip(table, slope, curvature, strict=True)
            varying = vertex if task.model.vertex_depends_on_k else vertex[:1]
            values = -sweep_jets(self.graph, energy, varying, z, jnp.exp(log_gain)) * weights[None]
            return values.reshape(-1, self.lanes)

        def by_forward_mode(z: Array, log_gain: Array) -> Array:
            def first_order(table: Any, slope: Any, z: Array) -> Any:
                return jax.jvp(lambda t: self._orders(t[0], t[1], z, log_gain), (table,), (slope,))

            def second_order(along: Array) -> Array:
                """Differentiate along p, then along p, ω and the phonons: one code serves all."""
                tangents = (
                    (shifted(slope[0], along[1] * open_lines, task.model.orbitals), slope[1]),
                    curvature,
                    -along[0],
                )
                first, second = jax.jvp(first_order, (table, slope, z), tangents)
                return jnp.stack([first[0], *second]) * weights[None]

            directions = np.eye(3, 2, -1, z.dtype)
            (value, d_p, d_pp), mixed, by_phonons = lax.map(second_order, directions)
            rows = [value, d_p, mixed[1] - d_p, d_pp, mixed[2] - d_pp]
            return jnp.concatenate([*rows, by_phonons[1] - d_p])

        is_plain = task.model.orbitals == 1 and not jnp.iscomplexobj(table[1])
        with_derivatives = by_jets if is_plain else by_forward_mode

        def at(given: tuple[Array, Array]) -> Array:
            return lax.cond(tuning.settings.differentiate, with_derivatives, alone, *given)

        values = lax.map(at, (task.threshold - task.grid, tuning.log_gain))
        sizes = sizes_of(values, task.model.orbitals > 1)
        own = sizes[:, : len(self.orders)].reshape(-1, self.lanes)
        return point_sums(values, sizes), importance(own, tuning.settings.typical.ravel())

    def log_scale(self, task: Task, tuning: Tuning, xp: ModuleType) -> Numbers:
        return xp.tile(super().log_scale(task, tuning, xp), len(DERIVATIVES))

    def log_unit(self, task: Task, xp: ModuleType) -> Any:
        return 0.0  # Dyson's equation is solved in the kernels' units
