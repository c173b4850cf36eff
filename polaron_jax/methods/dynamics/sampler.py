"""The real-time method as a sampler, on levels of basis (Giles, Oper. Res. 56, 607, 2008).

Most of the noise is the field's, and is the same in any basis. So a batch first runs several
fields on a very small one, the *draft*, and then one of them on the shallow basis. One batch in
eight runs again in that field: on the two deeper bases, with half the step, and on the lattice cut
in two along each axis. The differences have little noise. Those of the basis and the step correct
the mean, and all measure what is left out.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Numbers
from polaron_jax.failures import Failure
from polaron_jax.methods.dynamics.evolution import Clock, Grid, scan_first
from polaron_jax.methods.dynamics.signals import (
    Noise,
    System,
    draw_noise,
    signal,
    thermal_wave,
)
from polaron_jax.randomness import fold_in
from polaron_jax.results.statistics import pseudo_values
from polaron_jax.sampling.base import STREAMS, Sampler, Task, Tuning
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.streams import uniforms

CHECK_EVERY = 8
_FEWEST_EFFECTIVE = 24  # samples, by Kish's count


class Start(NamedTuple):
    draft: System
    shallow: System
    middle: System
    deep: System


class Curves(NamedTuple):
    """The answer, and what each refinement has changed in it."""

    best: Any
    middle: Numbers
    deep: Numbers
    step: Numbers
    lattice: Numbers


class _Rows(NamedTuple):
    """Each is summed over the batches that have it. Checkpoints hold them in this order."""

    every: Numbers  # on the shallow basis, as is `checked`
    checked: Numbers
    middle: Numbers
    deep: Numbers
    fine: Numbers  # in time
    cut: Numbers
    first_draft: Numbers  # in the field of the rows above
    mean_draft: Numbers


@dataclass(frozen=True)
class DynamicsSampler(Sampler):
    cells: tuple[int, ...]
    reach: int
    orbitals: int
    clock: Clock
    tries: int  # fields that are cooled for each one that is followed; 0 for G(t)
    drafts: int  # in a batch. A single one would be of no use, and is not run.
    is_sampled: bool
    is_cut: bool  # whether the cells stand for an infinite lattice
    gains_by_optimising = False

    def rounds_per_block(self, task: Task) -> int:
        return 1

    @property
    def grid(self) -> Grid:
        """For G(t), a lane holds a wave for each orbital."""
        return Grid(self.cells, self.lanes * (1 if self.tries else self.orbitals), self.reach)

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        key = fold_in(task.key, round, stream)
        # The streams take turns, except where they run as one batch, which would pay for all.
        is_checked = (round if self.parallel else round + stream) % CHECK_EVERY == 0
        batch = partial(self._batch, task.start, key, is_checked)
        return state, batch() if self.is_sampled else _only_if(stream == 0, batch), ()

    def _batch(self, start: Start, key: Array, is_checked: Array) -> Sums:
        """Its sums have the `_Rows`."""
        noise, drafted = self._drafted(key, start)
        cuts = itertools.product(range(len(self.cells) * self.is_cut), (0, 1))
        noises = [noise, noise, *(_half(noise, axis, side) for axis, side in cuts)]
        parts = jnp.ones(len(noises), int).at[1].set(2)

        def shallow(_: None, variant: Any) -> tuple[None, Any]:
            system = start.shallow._replace(parts=variant[0])
            return None, signal(self.grid, self.clock, system, variant[1])

        variants = parts, jax.tree.map(lambda *x: jnp.stack(x), *noises)
        found = scan_first(jnp.where(is_checked, len(noises), 1), shallow, None, variants)[1]
        deeper = _only_if(
            is_checked, lambda: [signal(self.grid, self.clock, x, noise) for x in start[2:]]
        )

        def rows(drafts: Array, shallow: Array, middle: Array, deep: Array) -> Array:
            checked = shallow[0] * is_checked
            cut = shallow[2:].mean(0) if self.is_cut else checked
            draft = drafts[0], drafts.mean(0)
            return jnp.stack(_Rows(shallow[0], checked, middle, deep, shallow[1], cut, *draft))

        value, weights = map(rows, drafted or [x[:1] for x in found], found, *deeper)
        return {"value": value, "weight": weights.sum(1), "weight_squared": (weights[0] ** 2).sum()}

    def _drafted(self, key: Array, start: Start) -> tuple[Noise, tuple[Array, Array] | None]:
        """The first of the fields, and the `signal` of each."""
        if self.drafts == 1:
            return self._heavy_noise(key, start.shallow), None

        def drafted(number: Array) -> tuple[Noise, tuple[Array, Array]]:
            noise = self._heavy_noise(fold_in(key, number), start.draft)
            return noise, signal(self.grid, self.clock, start.draft, noise)

        noises, signals = lax.map(drafted, jnp.arange(self.drafts, dtype=jnp.uint32))
        return jax.tree.map(lambda x: x[0], noises), signals

    def _heavy_noise(self, key: Array, system: System) -> Noise:
        """Cooling is cheap, so each lane cools several fields, and follows one by its weight."""
        tries = max(self.tries, 1)
        wide = replace(self.grid, lanes=self.grid.lanes * tries)
        noise = draw_noise(key, wide, self.orbitals, system)
        if tries == 1:
            return noise
        fixed = lax.stop_gradient(system)
        norms = thermal_wave(wide, self.clock, fixed, noise)[1].reshape(-1, tries)
        u = uniforms(key, jnp.uint32(1), norms.shape, norms.dtype)
        chosen = (norms / -jnp.log(u)).argmax(1) + tries * jnp.arange(self.lanes)
        weight = norms.mean(1) / norms.ravel()[chosen]
        return Noise(noise.modes[..., chosen], noise.phases[..., chosen], weight)

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """Its mean and each replica are `Curves`, stacked."""
        value, weight = totals.sums["value"], totals.sums["weight"][..., None, None, None]
        # All streams, and then all but each one in turn.
        kept = np.r_[np.ones((1, STREAMS)), 1 - self.is_sampled * np.eye(STREAMS)].astype(
            weight.dtype
        )
        ratios = xp.tensordot(kept, value, 1) / xp.tensordot(kept, weight, 1)
        x = _Rows(*xp.moveaxis(ratios, 1, 0))
        step, lattice = x.fine - x.checked, len(self.cells) * (x.cut - x.checked)
        best = x.mean_draft + (x.every - x.first_draft) + (x.deep - x.checked) + step
        curves = xp.stack(Curves(best, x.middle - x.checked, x.deep - x.middle, step, lattice), 1)
        effective = weight[:, 0].sum() ** 2 / totals.sums["weight_squared"].sum()
        failures = {
            Failure.NOT_FINITE: ~xp.isfinite(curves).all(),
            Failure.FEW_HEAVY: (effective < _FEWEST_EFFECTIVE) & bool(self.tries),
        }
        return Estimate(curves[0], None, pseudo_values(curves[:1], curves[1:]), failures)


def _only_if(condition: Array, compute: Any) -> Any:
    run = jax.jit(compute)  # so that it is traced once
    shapes = run.eval_shape()
    return lax.cond(condition, run, lambda: jax.tree.map(jnp.zeros_like, shapes))


def _half(noise: Noise, axis: int, side: int) -> Noise:
    """One half along `axis`, repeated. That is a lattice of half the length, twice over."""

    def repeated(values: Array) -> Array:
        return jnp.concatenate([jnp.split(values, 2, 1 + axis)[side]] * 2, 1 + axis)

    return Noise(repeated(noise.modes), repeated(noise.phases), noise.weight)
