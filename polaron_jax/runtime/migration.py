"""Checkpoints of older formats, brought to today's as they are read.

The samplers of formats 2 to 4 are today's, so their runs simply go on. Those of format 1 had other
points and no natural units. Each of their runs becomes a `Finished` one, which is pooled with a
run of today's sampler if the budget asks for more.
"""

from collections import namedtuple
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polaron_jax.evaluate.jets import DERIVATIVES
from polaron_jax.probing.peaks import Resolution
from polaron_jax.probing.units import Units
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.tally import Tally
from polaron_jax.sampling.base import Sampler, Task, Tuning

Json = dict[str, Any]
Arrays = dict[str, np.ndarray]


def migrated(header: Json, arrays: Arrays, asked: Json) -> tuple[Json, Arrays]:
    """`asked` is the request of the run that reads them."""
    header = {"notes": {}, "finished": [], **header}
    plans = {name: x for name, x in header["notes"].items() if name.endswith("-plan")}
    if header["format"] < 5:  # whose populations also counted how often their plan had grown
        header["notes"] |= {name: plan[:3] + plan[5:] for name, plan in plans.items()}
    if header["format"] < 4:  # whose populations left out only the very softest modes
        header["notes"] |= {name.replace("-plan", "-soft-share"): 0 for name in plans}
    if header["format"] < 5:
        header["notes"] |= _real_time_notes(header["runs"])
        arrays = {name: _with_drafts(name, values) for name, values in arrays.items()}
    if header["format"] > 1:
        return header, arrays
    finished = list(header["runs"].values())  # in the order in which they began
    header |= {"request": _as_asked_today(header["request"], asked), "runs": {}}
    arrays = {name.replace("run", "finished", 1): values for name, values in arrays.items()}
    return header | {"finished": finished}, arrays


def _real_time_notes(runs: Json) -> Json:
    """Their ladders had no `Foresight` or drafts, and followed the current in one direction."""
    calls = [name.partition("-")[0] for name in runs if "-dynamics-" in name]
    return {f"{call}-foresight": [0, 1, 1, 0, False, False] for call in calls}


def _with_drafts(name: str, sums: np.ndarray) -> np.ndarray:
    """In real time. Without a draft, its two rows repeat that of the shallow basis."""
    has_rows = "-dynamics-" in name and name.endswith(("/value", "/weight"))
    return np.concatenate([sums, sums[:, [0, 0]]], 1) if has_rows else sums


def _as_asked_today(saved: Json, asked: Json) -> Json:
    """Format 1 knew only the series, whose order was 12 by default, and none of the later flags."""
    implied = {name: value for name, value in asked.items() if not value or value == "series"}
    is_default = saved.get("order") == 12 and "order" in implied
    return implied | saved | ({"order": None} if is_default else {})


class Finished(NamedTuple):
    """A run of format 1, in the user's units."""

    tally: Tally

    @classmethod
    def of(cls, counters: Json, arrays: Arrays, number: int) -> "Finished":
        def under(folder: str) -> Arrays:
            prefix = f"finished{number}/{folder}/"
            return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

        named = under("tuning/settings")
        settings = namedtuple("Settings", named)(**named)  # type: ignore[misc]
        tuning = Tuning(None, None, under("tuning")["log_gain"], settings)  # type: ignore[arg-type]
        survey = tuple(under("survey")[index] for index in "012")
        snapshots = [under(f"snapshots/{index}") for index in range(counters["snapshots"])]
        lanes, rounds, seconds = (counters[name] for name in ("lanes", "rounds", "seconds"))
        return cls(Tally(lanes, survey, tuning, (), under("sums"), rounds, seconds, snapshots))

    def outcome(self, sampler: Sampler, task: Task) -> Outcome:
        """As if `sampler` had found it for `task`."""
        is_in_time, unit = self.tally.tuning.log_gain.ndim == 0, task.units.unit
        grid = task.grid / unit if is_in_time else task.units.outward(task.grid)
        plain = self.tally.surveyed(task)._replace(
            grid=grid, units=Units(), resolution=Resolution()
        )
        if task.direction is None:
            return self.tally.outcome(sampler, plain, is_final=True)._replace(settings=None)
        return self._with_derivatives(sampler, plain, unit)

    def _with_derivatives(self, sampler: Sampler, task: Task, unit: float) -> Outcome:
        """It lacks the last, by the phonons' energy. The series wants the rest in its own unit."""
        tally = self.tally
        orders = tally.sums["value"].shape[-1] // (len(DERIVATIVES) - 1)
        sums = {name: np.concatenate([x, x[..., :orders]], -1) for name, x in tally.sums.items()}
        outcome = replace(tally, sums=sums, snapshots=[]).outcome(sampler, task)
        units = [1 if "omega" in name else 1 / unit for name in DERIVATIVES[:-1]]
        factors = np.repeat([*units, np.nan], orders)
        names = "mean", "error", "replicas", "rounding"
        scaled = {name: getattr(outcome.estimate, name) * factors for name in names}
        return outcome._replace(estimate=outcome.estimate._replace(**scaled), settings=None)
