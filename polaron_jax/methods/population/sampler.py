"""The population as a sampler. Each stream is a population, and a round is a *window* of steps.

A finite population is biased, since it is scaled back to its size again and again. So each
window's sums are weighted by the growth that was taken away over the last few windows, as
Umrigar, Nightingale and Runge did (1993). What bias is left dies out with this *lag*, as do the
end effects of the sums along the ancestry. Comparing the lags shows how much that is.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.failures import Failure
from polaron_jax.methods.population import estimator
from polaron_jax.methods.population.ancestry import Jet, as_history, from_parts, in_parts, sizes
from polaron_jax.methods.population.estimator import LAGS
from polaron_jax.methods.population.evolution import (
    Population,
    ages,
    evolve,
    first_weights,
)
from polaron_jax.methods.population.factors import Probe
from polaron_jax.methods.population.guide import Scales
from polaron_jax.methods.population.orbitals import Orbitals, observed, outline
from polaron_jax.methods.population.walkers import Dynamics
from polaron_jax.randomness import fold_in
from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.base import Sampler, Task, Tuning
from polaron_jax.sampling.batches import Batch, power_of_two
from polaron_jax.sampling.estimates import Estimate, Sums, Totals
from polaron_jax.sampling.resampling import select
from polaron_jax.xla.matrices import lowest

FEW_HEAVY_WINDOWS = "a few windows carry most of the weight; use more chains or samples"
_BURN_IN = LAGS + 1  # windows
# Half of the streams run this far above E_T and half below, in units of its depth under the bare
# states. Results are interpolated between them, so an error of E_T leaves no bias.
_OFFSET = 0.003
_FEWEST_EFFECTIVE_WINDOWS = 12  # a single round of even weights has 32
_BYTES_PER_SLOT = 256  # with the copies that a step makes
_FEWEST_STEPS = 2**22
_FAIR_SIGN = 0.4  # below which a default run is made longer
_COHERENT_WALKERS = 32  # times 1 / sign²; with fewer, a window's total is mostly noise


class Trial(NamedTuple):
    energy: Array  # E_T
    offset: Array
    velocity: Array
    scales: Scales
    orbitals: Orbitals | None


@dataclass(frozen=True)
class PopulationSampler(Sampler):
    slots: int
    responds: bool = False  # whether it follows the tangents of the model and of p

    remembers_warm_up = True
    gains_by_optimising = False

    def round_samples(self, task: Task) -> Any:
        return self.samples_per_round * (1.0 * task.start.window)

    def first_tuning(self, task: Task) -> Tuning:
        start = task.start
        offset = _OFFSET * (_ceiling(task) - start.energy)
        settings = Trial(start.energy, offset, 0 * offset, start.scales, start.orbitals)
        return Tuning((start.guide, start.candidates), None, jnp.zeros_like(offset), settings)

    def init(self, task: Task) -> Population:
        found = task.start.walkers
        walkers = select(found, jnp.arange(self.lanes) * len(found.count) // self.lanes)
        slots = walkers.slots[:, jnp.arange(self.slots) % walkers.slots.shape[1]]
        probe = Probe(task.model, task.p, orbitals=task.start.orbitals)
        weights = first_weights(probe, self.lanes)
        history = _starting_from(jnp.broadcast_to(weights, (LAGS, *weights.shape)), 2)
        jets = _as_saved(history, task.start.orbitals)
        return Population(walkers._replace(slots=slots), jets, jnp.zeros(LAGS, task.p.dtype))

    def warm_up_rounds(self, training: int) -> int:
        return _BURN_IN

    def step(
        self, task: Task, tuning: Tuning, state: Population, stream: Array, round: Array
    ) -> tuple[Population, Sums, Any]:
        (guide, candidates), settings = lax.stop_gradient((tuning.proposal, tuning.settings))
        energy = settings.energy + jnp.where(stream % 2 == 0, -settings.offset, settings.offset)
        model, p = lax.stop_gradient((task.model, task.p))
        dynamics = Dynamics(
            outline(model, settings.orbitals),
            p,
            energy,
            guide,
            settings.scales,
            candidates,
            self.parallel,
        )
        assert task.direction is not None
        probe = Probe(task.model, task.p, task.direction, settings.velocity, settings.orbitals)

        history = as_history(state.jets if self.responds else state.jets._replace(response=None))
        history = in_parts(history.reshape(len(history), LAGS, -1, self.lanes))
        before = _renew_lags(state._replace(jets=history), probe, task.start.realigns)
        key = fold_in(task.key, round, stream)
        after, report, _ = evolve(dynamics, probe, before, key, task.start.window)
        is_old = ages(dynamics, after.walkers).max(0) > LAGS * task.start.window
        sums = {
            "before": _total(before, settings.orbitals),
            "value": _total(after, settings.orbitals),
            "square": jnp.exp(2 * after.log_scale[-1]),
            "size": jnp.exp(after.log_scale[-1]),
            "blocked": report.blocked * task.start.window,
            "sign": report.sign,
            "old": is_old.mean(dtype=energy.dtype),
        }
        return after._replace(jets=_as_saved(after.jets, settings.orbitals)), sums, ()

    def estimate(
        self,
        task: Task,
        tuning: Tuning,
        totals: Totals,
        early: Totals | None,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        sums = totals.sums
        replicas = estimator.replicas(tuning.settings.offset, sums, totals.rounds, xp)
        mean = replicas.mean(0)
        effective = sums["size"].sum() ** 2 / sums["square"].sum()
        failures = {
            Failure.UNRESOLVED: xp.broadcast_to(task.resolution.failed, mean.shape),
            "the population died out or overflowed": ~xp.isfinite(mean),
            FEW_HEAVY_WINDOWS: xp.broadcast_to(effective < _FEWEST_EFFECTIVE_WINDOWS, mean.shape),
        }
        return Estimate(mean, standard_error(replicas, 0, xp), replicas, failures)

    def adapt(
        self, task: Task, tuning: Tuning, sums: Sums, draws: Any, round: Array, training: Array
    ) -> Tuning:
        """Newton's steps towards no growth and no drift, averaged over the windows."""
        lag = jnp.minimum(round, 1)
        after, before = Jet(*sums["value"][:, lag]), Jet(*sums["before"][:, lag])
        time = (after.time / after.value - before.time / before.value).real
        drift = (after.slope / after.value - before.slope / before.value).real
        growth = jnp.log(jnp.abs(after.value / before.value))
        settings, share = tuning.settings, 1 / jnp.maximum(round, 1).astype(time.dtype)
        depth = _ceiling(task) - settings.energy
        rise = jnp.clip(jnp.nan_to_num(-growth / time), -depth / 4, depth / 4)
        settings = settings._replace(
            energy=settings.energy + share * rise,
            velocity=settings.velocity - share * jnp.nan_to_num(drift / time),
        )
        return tuning._replace(settings=settings)


def choose_population(slots: int, batch: Batch, sign: float = 1) -> PopulationSampler:
    """Each stream is one population, whose slots should stay in a core's cache."""
    most = power_of_two(2**16 / slots, 1, 2**12)
    on_cpu = max(256 if slots <= 64 else 128, power_of_two(_COHERENT_WALKERS / sign**2, 1, most))
    width = batch.width(_BYTES_PER_SLOT * slots, on_cpu, 2**17, f"with {slots} open lines each")
    return PopulationSampler(**width, slots=slots)


def largest_crowd(phonons: float) -> float:
    """Five standard deviations of a Poisson distribution above its mean."""
    return phonons + 5 * phonons**0.5 + 2


def default_steps(phonons: float, dim: int, orbitals: int = 1, sign: float = 1) -> int:
    """The most steps of a default run: some twenty seconds of a core, or more with signs."""
    more = min(max(_FAIR_SIGN / sign, 1) ** 2, orbitals**3)
    steps = 2**32 / max(8 + largest_crowd(phonons), 24) / (1 + dim) / orbitals**3 * more
    return int(max(steps, _FEWEST_STEPS))


def _ceiling(task: Task) -> Array:
    return jnp.minimum(lowest(task.model.electron(task.p), task.model.orbitals), task.threshold)


def _starting_from(weights: Array, entries: int) -> Array:
    """A history whose derivatives are all zero."""
    return jnp.pad(weights[None], [(0, entries - 1)] + [(0, 0)] * weights.ndim)


def _as_saved(history: Array, orbitals: Orbitals | None) -> Jet:
    """Between windows a jet is whole, and its entries are (lags, walkers) or have orbitals too."""
    entries = list(from_parts(history) if orbitals else from_parts(history)[:, :, 0])
    return Jet(*entries, *[jnp.zeros_like(entries[0])] * (len(Jet._fields) - len(entries)))


def _renew_lags(population: Population, probe: Probe, realigns: Array) -> Population:
    """The oldest lag is dropped, and a new one starts with a positive total.

    Degenerate bands turn the walkers' vectors apart, until their total is only noise. With
    `realigns` a lag therefore starts from parallel vectors: what is wrong with those dies out
    within a phonon's period, long before the total does, and comparing the lags shows what is left.
    """
    (walkers, history, log_scale), orbitals = population, probe.orbitals
    weights = lax.stop_gradient(history[0, 0])
    total = observed(orbitals, walkers.count, weights)
    phase = jnp.where(total == 0, 1, total / jnp.abs(total))
    newest = in_parts(from_parts(weights) / phase / sizes(weights).mean())
    if orbitals is not None:
        newest = jnp.where(realigns, first_weights(probe, len(walkers.count)), newest)
    history = jnp.concatenate([_starting_from(newest[None], len(history)), history[:, :-1]], 1)
    return Population(walkers, history, jnp.pad(log_scale[:-1], (1, 0)))


def _total(population: Population, orbitals: Orbitals | None) -> Array:
    """Shape (entries of a whole jet, lags)."""
    walkers, history, log_scale = population
    totals = observed(orbitals, walkers.count, history) * jnp.exp(log_scale)[None]
    return jnp.pad(totals / len(walkers.count), ((0, len(Jet._fields) - len(totals)), (0, 0)))
