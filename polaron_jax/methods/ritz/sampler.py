"""The matrix elements behind a spectrum, from Sobol points. All frequencies share them."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.evaluate.graph import emissions
from polaron_jax.evaluate.tables import lines_at, tabulate
from polaron_jax.failures import Failure
from polaron_jax.methods.ritz import elements as ritz
from polaron_jax.methods.ritz.elements import NODES
from polaron_jax.models.base import coordinates_per_line
from polaron_jax.sampling.base import Sampler, Task, Tuning, vertex_unit
from polaron_jax.sampling.batches import Batch, power_of_two
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.sobol import sobol
from polaron_jax.xla.fusion import stored

GROUPS = 16  # of streams, since the sums are large


@dataclass(frozen=True)
class RitzSampler(Sampler):
    """Its basis is the task's `start`. The states are broad, so nothing needs to be learned."""

    lines: int

    gains_by_optimising = False

    def rounds_per_block(self, task: Task) -> int:
        return 1

    def grouped(self, sums: Sums) -> Sums:
        return {name: x.reshape(GROUPS, -1, *x.shape[1:]).sum(1) for name, x in sums.items()}

    def first_tuning(self, task: Task) -> Tuning:
        return Tuning((), None, jnp.zeros(()), task.start)

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        model, graph = task.model, emissions(self.lines)
        dimensions, first = self.lines * coordinates_per_line(model), round * self.lanes
        u = stored(lambda: sobol(task.key, stream, first, dimensions, self.lanes, task.p.dtype))
        lines = lines_at(model, u, vertex_unit(task))
        energy, vertex = tabulate(graph, model, task.p, lines)
        recoil, _ = tabulate(graph, model, 0 * task.p, lines._replace(energy=0 * lines.energy))
        tables = energy, recoil, vertex
        if model.orbitals == 1:
            tables = tuple(table[None, None] for table in tables)  # type: ignore[assignment]
        return state, {"value": ritz.matrix_elements(graph, tuning.settings, *tables)}, ()

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """The replicas are the matrices themselves; their errors mean nothing one by one."""
        replicas = totals.sums["value"] * (GROUPS / (totals.rounds * self.samples_per_round))
        failures = {
            Failure.NOT_FINITE: ~np.isfinite(replicas.sum()),
            Failure.UNRESOLVED: task.resolution.failed,
        }
        return Estimate(replicas.mean(0), None, replicas, failures)

    def default_samples(self, orbitals: int) -> int:
        """At most: some ten seconds of one core."""
        work = (2**self.lines + 250) * orbitals**3
        return self.widening * power_of_two(2**30 / work, 2**14, 2**19)


def choose_ritz(lines: int, orbitals: int, batch: Batch) -> RitzSampler:
    """Even on the CPU the batch is long, so that a round's work outweighs its large sums."""
    size = 16 * NODES * 2**lines * orbitals**2
    on_cpu = power_of_two(2**27 / size, 8, 512)
    width = batch.width(size, on_cpu, 2**17, f"at order {2 * lines}")
    return RitzSampler(**width, lines=lines)
