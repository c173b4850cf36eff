"""The `integrated` method: only momenta are sampled, with quasi-random points."""

from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.arrays import Numbers
from polaron_jax.evaluate import contour
from polaron_jax.evaluate.rows import fold
from polaron_jax.evaluate.tables import lines_at, tabulate
from polaron_jax.failures import Failure
from polaron_jax.sampling import flow, lattices
from polaron_jax.sampling.base import STREAMS, Task, Tuning, untrained, vertex_unit
from polaron_jax.sampling.batches import power_of_two
from polaron_jax.sampling.diagrams import DiagramSampler
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.sobol import sobol
from polaron_jax.sampling.training import train
from polaron_jax.xla import matrices
from polaron_jax.xla.fusion import stored

_FEWEST_EFFECTIVE_POINTS = 50  # with fewer, the scatter of the streams says little


@dataclass(frozen=True)
class PointSampler(DiagramSampler):
    """Importance sampling of the momenta. It has no state: a point depends on its number.

    A `smooth` one has a lattice rule and Möbius maps, and any other Sobol points and the flow.
    """

    smooth: bool = field(default=False, kw_only=True)
    chain_rule: bool = field(default=False, kw_only=True)  # see `choice.chain_rule_wins`
    dephased: bool = field(default=False, kw_only=True)  # see `models.dephased`
    trained: bool = field(default=False, kw_only=True)  # see `choice.has_trained_flow`

    moment_rounds: ClassVar[int] = 4  # a few moments fix the Möbius maps

    @property
    def needs_doublings(self) -> bool:
        return self.smooth

    @property
    def in_block(self) -> Self:
        return replace(self, trained=False)

    def _in_kernels(self, task: Task) -> Task:
        return task._replace(model=replace(task.model, is_dephased=True)) if self.dephased else task

    def _untrained(self, task: Task, log_gain: Array, settings: Any) -> Tuning:
        if self.trained:
            return Tuning(flow.continuum_flow(task.p.dtype), None, log_gain, settings)
        if self.smooth:
            return Tuning(
                lattices.uniform_map(self._coordinates(task), task.p.dtype),
                None,
                log_gain,
                settings,
            )
        return untrained(
            flow.uniform_flow(self._coordinates(task), task.p.dtype), log_gain, settings
        )

    def _mixed(self, density: Array) -> Array:
        """A Möbius map's density is bounded below, and so needs no share of uniform points."""
        return density if self.smooth else flow.with_broad_share(density)

    def training_rounds(self, samples: int | None) -> int:
        return (
            self.moment_rounds if self.smooth or self.trained else super().training_rounds(samples)
        )

    def default_samples(self, grid_size: int, orbitals: int) -> int:
        return self.widening * power_of_two(2**29 / (200 + self.edges * orbitals**2), 2**15, 2**21)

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
        replicas, size = sums["value"] * (STREAMS / samples), sums["size"].sum(0) / samples
        effective = samples * size**2 < _FEWEST_EFFECTIVE_POINTS * sums["square"].sum(0) / samples
        failures = {"a few points carry most of the weight; use more samples": effective}
        if "poles" in sums:
            failures[Failure.IN_CONTINUUM] = sums["poles"].sum(0) > 0
        return self._scaled(task, tuning, replicas, size, failures, eps, xp)

    def _points(
        self, task: Task, tuning: Tuning, stream: Array, round: Array
    ) -> tuple[Array, Array, Array]:
        """Points of the cube, their conditional densities, and one more uniform number each."""
        dimensions = self._coordinates(task) + 2
        first = round * self.lanes
        if self.smooth:
            generator = lattices.generating_vector(dimensions - 1, self.chain_rule)
            arguments = task.key, stream, first, generator, self.lanes, task.p.dtype
            u = stored(lambda: lattices.lattice(*arguments))
            return *lattices.draw(tuning.proposal, u[:-1]), u[-1]
        u = stored(lambda: sobol(task.key, stream, first, dimensions, self.lanes, task.p.dtype))
        x, densities, _ = flow.draw(
            tuning.proposal, u[1:-1], u[0] < flow.BROAD_SHARE, self.parallel
        )
        return x, densities, u[-1]

    def _train(self, tuning: Tuning, x: Array, weight: Array, progress: Array) -> Tuning:
        def log_density(proposal: flow.Flow, x: Array) -> Array:
            return flow.log_density(proposal, x)[0]

        if self.trained:
            return tuning
        progress = progress.astype(x.dtype)
        if self.smooth:
            share = 1 - 0.7 * progress
            centres = lattices.fitted(tuning.proposal, x, weight, share, self.chain_rule)
            return tuning._replace(proposal=centres)
        fitted = train(
            log_density, tuning.proposal, tuning.optimiser, x, weight, progress, self.training_batch
        )
        return tuning._replace(proposal=fitted[0], optimiser=fitted[1])


def measured(sampler: DiagramSampler, values: Array, hermitian: bool) -> Array:
    """Values (results, batch) or (results, N, N, batch), without the part that averages out."""
    if values.ndim > 2 and hermitian and sampler.graph.mirror_symmetric:
        values = (values + values.swapaxes(1, 2).conj()) / 2
    return values.real if sampler.real else values


def sizes_of(values: Array, is_matrix: bool) -> Array:
    values = lax.stop_gradient(values)
    return matrices.size(jnp.moveaxis(values, (-3, -2), (0, 1))) if is_matrix else jnp.abs(values)


def point_sums(values: Array, sizes: Array) -> Sums:
    return {"value": values.sum(-1), "size": sizes.sum(-1), "square": (sizes * sizes).sum(-1)}


def importance(sizes: Array, typical: Array) -> Array:
    """One weight for each point, from its sizes (results, batch) for results that count alike."""
    relative = sizes / jnp.where(typical > 0, typical, 1)[:, None]
    return relative[0] if len(sizes) == 1 else jnp.sqrt(fold(jnp.add, relative * relative))


class _Saddle(NamedTuple):
    gap: Array
    poles: Array
    probing: Array
    typical: Array


_PROBES = 4
_PROBE_SPACING = 0.4  # in log(gap): wide enough for a curvature to show above rounding
_PROBE_GAPS = np.exp(_PROBE_SPACING * (np.arange(_PROBES) - (_PROBES - 1) / 2))
_FIRST_PROBES = 4  # rounds at the start of warm-up; as many at its end are kept free of them
_PROBE_EVERY = 12  # rounds, so that the saddle follows the proposal as it learns
_FEWEST_POLES = 1.5  # the order of the band edge's singularity, which even order 2 has
_LONGEST_MOVE = 2.5  # factor by which one probe may change the gap


@dataclass(frozen=True)
class TimeSampler(PointSampler):
    """Σ(τ) for a few nearby τ, which share their points and their contour.

    Some rounds of warm-up are probes, which look for the saddle: there, four streams share
    their points and evaluate the transform at four places on the real axis.
    """

    nodes: int

    moment_rounds = 18  # the contour's probes take most of them

    def rounds_per_block(self, task: Task) -> int:
        """At low orders a round takes a millisecond, and the host would need 5% of two cores."""
        has_few_sums = len(task.grid) * task.model.orbitals**2 <= 16
        return 64 if has_few_sums else super().rounds_per_block(task)

    def first_tuning(self, task: Task) -> Tuning:
        poles = jnp.asarray(max(self.graph.order - 1, _FEWEST_POLES), task.p.dtype)
        gap = poles / task.grid.mean()
        settings = _Saddle(gap, poles, jnp.array(True), jnp.ones_like(task.grid))
        return self._untrained(task, jnp.log(gap), settings)

    def _contour(self, task: Task, tuning: Tuning) -> contour.Contour:
        tau = lax.stop_gradient(task.grid.mean())
        return contour.through_saddle(tuning.settings.gap, tuning.settings.poles, tau)

    def step(
        self, task: Task, tuning: Tuning, state: Any, stream: Array, round: Array
    ) -> tuple[Any, Sums, Any]:
        task, probing = self._in_kernels(task), tuning.settings.probing
        probe = jnp.where(probing, stream % _PROBES, 0)
        x, densities, offset = self._points(task, tuning, stream - probe, round)
        path = self._contour(task, tuning)
        stretch = jnp.asarray(_PROBE_GAPS, x.dtype)[probe]
        path = path._replace(
            gap=path.gap * jnp.where(probing, stretch, 1), width=jnp.where(probing, 0, path.width)
        )
        lines = lines_at(task.model, x, vertex_unit(task))
        energy, vertex = tabulate(self.graph, task.model, task.p, lines, task.threshold)
        offset = jnp.where(probing, 0.5, offset)
        gain = jnp.exp(tuning.log_gain)
        values = contour.invert(
            self.graph, energy, vertex, task.grid, path, offset, self.nodes, gain
        )
        density = self._mixed(fold(jnp.multiply, densities))
        values = stored(lambda: measured(self, values, True) / density[None])
        sizes = sizes_of(values, task.model.orbitals > 1)
        sums = point_sums(values[:, None], sizes[:, None])
        return state, sums, (x, importance(sizes, tuning.settings.typical))

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        x, weight = draws

        def after_probe() -> Tuning:
            gap, poles = self._saddle(task, tuning, weight.reshape(-1, _PROBES, self.lanes))
            return tuning._replace(settings=tuning.settings._replace(gap=gap, poles=poles))

        probed = tuning.settings.probing
        tuning = lax.cond(
            probed, after_probe, lambda: self._train(tuning, x, weight, round / training)
        )
        size = sums["size"][:, 0]
        relative = size / size.max()
        due = (round % _PROBE_EVERY == 0) & (round < training - _FIRST_PROBES)
        probing = (round < _FIRST_PROBES) | due
        typical = jnp.where(~probed & jnp.isfinite(relative), relative, tuning.settings.typical)
        return tuning._replace(
            log_gain=self._regain(tuning.log_gain, size.max()),
            settings=tuning.settings._replace(probing=probing, typical=typical),
        )

    def _saddle(self, task: Task, tuning: Tuning, sizes: Array) -> tuple[Array, Array]:
        """Fit one pole of any order to the probes, and move to the saddle of that pole."""
        tau, gap = task.grid.mean(), tuning.settings.gap
        most = max(self.graph.order - 1, _FEWEST_POLES)
        parabola = np.linalg.pinv(np.vander(_PROBE_GAPS - 1, 3)).astype(gap.dtype)
        logs = jnp.log(sizes.mean((0, 2)))
        half_curvature, slope, _ = flow.matmul(jnp.asarray(parabola), logs - logs[0])
        poles = jnp.clip(slope**2 / jnp.maximum(2 * half_curvature, 1e-9), _FEWEST_POLES, most)
        moved = gap + poles / tau - poles * gap / jnp.maximum(-slope, 1e-9)
        moved = jnp.clip(moved, gap / _LONGEST_MOVE, gap * _LONGEST_MOVE)
        moved = jnp.clip(moved, _FEWEST_POLES / tau, most / tau)
        found = jnp.isfinite(moved) & jnp.isfinite(poles)
        poles = jnp.maximum(poles, moved * tau)
        return jnp.where(found, moved, gap), jnp.where(found, poles, tuning.settings.poles)

    def log_scale(self, task: Task, tuning: Tuning, xp: ModuleType) -> Numbers:
        order, settings = self.graph.order, tuning.settings
        tau = task.grid.mean() if xp is np else lax.stop_gradient(task.grid).mean()
        return (
            xp.log(contour.through_saddle(settings.gap, settings.poles, tau).width)
            + (settings.gap - task.threshold) * task.grid[:, None]
            + order * xp.log(vertex_unit(task, xp))
            - (order - 1) * tuning.log_gain
        )
