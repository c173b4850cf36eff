"""The state of a run between two blocks: all that a checkpoint must hold."""

from dataclasses import dataclass, field
from typing import Any

from polaron_jax.sampling.base import Tuning
from polaron_jax.sampling.estimates import Sums, Totals

_SNAPSHOT_BYTES = 1 << 18


@dataclass
class Tally:
    lanes: int
    survey: tuple[Any, ...]  # the task's threshold, coupling and energy scale, which set units
    tuning: Tuning
    states: Any
    sums: Sums  # in float64, where 10¹⁵ updates still count exactly
    rounds: int = 0
    seconds: float = 0.0
    snapshots: list[Sums] = field(default_factory=list)  # the sums after 1, 2, 4, ... rounds

    def add(self, sums: Sums) -> None:
        """Rounds are added one by one, so totals do not depend on how blocks were cut."""
        self.sums = {name: total + sums[name] for name, total in self.sums.items()}
        self.rounds += 1
        if self.rounds == 1 << len(self.snapshots) and self.sums["value"].nbytes <= _SNAPSHOT_BYTES:
            self.snapshots.append(self.sums)

    @property
    def totals(self) -> Totals:
        return Totals(self.rounds, self.sums)

    @property
    def history(self) -> list[Totals]:
        return [Totals(2**power, sums) for power, sums in enumerate(self.snapshots)]

    @property
    def early(self) -> Totals | None:
        return next((t for t in reversed(self.history) if 2 * t.rounds <= self.rounds), None)
