"""Σ(ω) on a grid, where a segment weighs 1/(ω - E) and one sweep gives all orders."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError
from polaron_jax.evaluate import orbitals
from polaron_jax.evaluate.rows import fold
from polaron_jax.evaluate.sweep import sweep_resolvent
from polaron_jax.evaluate.tables import Lines, lines_at, tabulate
from polaron_jax.failures import Failure
from polaron_jax.methods.series.integrated import (
    PointSampler,
    importance,
    measured,
    point_sums,
    sizes_of,
)
from polaron_jax.sampling.base import Task, Tuning, vertex_unit
from polaron_jax.sampling.batches import power_of_two
from polaron_jax.sampling.estimates import Estimate, Sums
from polaron_jax.xla.fusion import stored


def distance_to_continuum(task: Task, xp: ModuleType = jnp) -> Numbers:
    return xp.maximum(task.threshold - task.grid.real, xp.abs(task.grid.imag))


@dataclass(frozen=True)
class FrequencySampler(PointSampler):
    """The channels are the orders. Its settings are each channel's typical size."""

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(vertex + 1 for vertex, _ in self.graph.closings)

    def first_tuning(self, task: Task) -> Tuning:
        typical = jnp.ones((len(task.grid), len(self.orders)), task.p.dtype)
        log_gain = jnp.log(distance_to_continuum(task) + task.energy_scale / 4)
        return self._untrained(task, log_gain, typical)

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        task = self._in_kernels(task)
        x, densities, _ = self._points(task, tuning, stream, round)
        lines = lines_at(task.model, x, vertex_unit(task))
        # A lower order uses only the first lines, whose marginal density the flow knows.
        used = np.array(self.orders)[:, None] // 2 * (len(x) // self.graph.lines)
        factors = [jnp.where(row < used, density[None], 1) for row, density in enumerate(densities)]
        weights = stored(lambda: 1 / self._mixed(fold(jnp.multiply, jnp.stack(factors))))
        if task.model.orbitals > 1:
            weights = weights[:, None, None]
        sums, weight = self._measure(task, tuning, lines, weights)
        return state, sums, (x, weight)

    def _orders(self, energy: Array, vertex: Array, z: Array, log_gain: Array) -> Array:
        """Shape (orders, lanes) or (orders, N, N, lanes), at z below the threshold."""
        if energy.ndim > 2:
            sums = orbitals.sweep_resolvent(self.graph, energy, vertex, z, jnp.exp(log_gain))
            return -measured(self, jnp.stack(sums), not jnp.iscomplexobj(z))
        imaginary = z.imag if jnp.iscomplexobj(z) else None
        sums = sweep_resolvent(self.graph, energy, vertex, z.real, imaginary, jnp.exp(log_gain))
        return -jnp.stack(sums).real if self.real else -jnp.stack(sums)

    def _measure(
        self, task: Task, tuning: Tuning, lines: Lines, weights: Array
    ) -> tuple[Sums, Array]:
        energy, vertex = tabulate(self.graph, task.model, task.p, lines, task.threshold)
        lowest = lax.stop_gradient(jnp.diagonal(energy).real if energy.ndim > 2 else energy)[
            1:
        ].min()

        def at(squares: Array, given: Any) -> tuple[Array, Sums]:
            z, log_gain, typical = given
            values = self._orders(energy, vertex, z, log_gain) * weights
            sizes = sizes_of(values, energy.ndim > 2)
            # Counts poles on the real axis that the search for the threshold missed.
            poles = ((z.imag == 0) & (lowest + z.real <= 0)).astype(sizes.dtype)
            sums = {**point_sums(values, sizes), "poles": poles[None]}
            return squares + importance(sizes, typical) ** 2, sums

        grid = task.threshold - task.grid, tuning.log_gain, tuning.settings
        squares, sums = lax.scan(at, jnp.zeros(self.lanes, task.p.dtype), grid)
        return sums, jnp.sqrt(squares)

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        size = sums["size"][:, : len(self.orders)]
        log_gain = self._regain(tuning.log_gain, size[:, -1])
        segments = np.array(self.orders).astype(size.dtype)[None] - 1
        typical = size * jnp.exp(segments * (log_gain - tuning.log_gain)[:, None])
        x, weight = draws
        tuning = self._train(tuning, x, weight, round / training)
        return tuning._replace(log_gain=log_gain, settings=jnp.where(typical > 0, typical, 1))

    def default_samples(self, grid_size: int, orbitals: int) -> int:
        work = 200 + self.edges * grid_size * orbitals**2
        return self.widening * power_of_two(2**29 / work, 2**15, 2**21)

    def amplification(self, task: Task, xp: ModuleType) -> Numbers:
        size = task.energy_scale + task.units.blur + xp.abs(task.grid)
        return self.graph.order * size / distance_to_continuum(task, xp) / 4

    def refuse(self, estimate: Estimate, task: Task) -> None:
        if np.any(estimate.failures.get(Failure.IN_CONTINUUM, False)):
            raise InputError(f"omega: {Failure.IN_CONTINUUM}; add an imaginary part")
        super().refuse(estimate, task)

    def _back_in_range(self, task: Task, point: Any, log_size: float) -> tuple[Any, str]:
        return task.units.outward(point), ""

    def log_scale(self, task: Task, tuning: Tuning, xp: ModuleType) -> Numbers:
        orders = xp.asarray(self.orders, task.p.dtype)[None]
        return orders * xp.log(vertex_unit(task, xp)) - (orders - 1) * tuning.log_gain[:, None]

    def log_unit(self, task: Task, xp: ModuleType) -> Any:
        return xp.log(task.units.unit)
