"""The matrix elements behind a spectrum, from Sobol points. All frequencies share them."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from polaron_jax.evaluate import ritz
from polaron_jax.evaluate.graph import emissions
from polaron_jax.evaluate.tables import lines_at, tabulate
from polaron_jax.fusion import stored
from polaron_jax.models.base import coordinates_per_line
from polaron_jax.proposals.sobol import sobol
from polaron_jax.sampling.base import Sampler, Sums, Task, Tuning, vertex_unit

GROUPS = 16  # of streams, since the sums are large


@dataclass(frozen=True)
class RitzSampler(Sampler):
    """Its basis is the task's `start`. The states are broad, so nothing needs to be learned."""

    lines: int

    def rounds_per_block(self, task: Task) -> int:
        return 1

    def grouped(self, sums: Sums) -> Sums:
        return {name: x.reshape(GROUPS, -1, *x.shape[1:]).sum(1) for name, x in sums.items()}

    def first_tuning(self, task: Task) -> Tuning:
        return Tuning((), None, jnp.zeros(()), task.start)

    def init(self, task: Task) -> Any:
        return ()

    def warm_up_rounds(self, training: int) -> int:
        return 0

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        return tuning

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
