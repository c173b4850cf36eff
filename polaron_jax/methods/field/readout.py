"""From one lattice's sums to the polaron on it.

The ratio of the guide's overlaps after and before a step is exp(-Δτ E). It is read off in three
stretches of time, the *lags*, each twice as late as the one before. The last is the result, and
the others show how much of the guide it still remembers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from polaron_jax.failures import Failure
from polaron_jax.methods.field.sampler import BINS, STRETCH
from polaron_jax.methods.field.setting import PHONON_SHIFT, TWIST
from polaron_jax.methods.field.sizes import Correction, corrected, with_size_error
from polaron_jax.methods.field.walk import AFTER, BARE, BEFORE, SIZE
from polaron_jax.methods.finding import Parts, Verdict, verdict_of
from polaron_jax.methods.lags import SEEN, at_last_lag, mass_from, memory, unsettled
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.lattice import Shape
from polaron_jax.results.statistics import leave_one_out, pseudo_values
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import ENERGY_TOLERANCE

LOWEST_SIGN = 0.02
_LAGS = np.array([[0, 1, 0, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1]])


class Reading(NamedTuple):
    """The jackknife's pseudo-values (streams, lags)."""

    energy: np.ndarray
    weight: np.ndarray
    curvature: np.ndarray
    phonons: np.ndarray


class Frame(NamedTuple):
    """All that reading a run needs to know of its set-up, in plain numbers."""

    shape: Shape
    stretches: int
    energy: float  # from which the growth is counted
    step: float
    shift: float  # of the phonons' energies, in two variants
    twist: float  # and of p, in two more
    quantum: float  # a typical phonon's energy
    orbital: np.ndarray
    rounding: float  # of an energy, over the precision
    step_bias: float
    left_out: float  # the share of Σ|V|² that the lattice's vertex lacks
    dropped: float  # and that of its weakest terms, which the correction adds back
    correction: Correction
    bound: float
    beyond: float  # what larger lattices would add, over the change from the one before
    is_largest: bool

    @property
    def lost_cloud(self) -> float:
        """The share of phonons that a displaced oscillator's state, unlike its energy, loses."""
        return (self.quantum * self.step) ** 2 / 6


class Sample(NamedTuple):
    """One run on one lattice."""

    frame: Frame
    estimate: Estimate
    walkers: float  # in all its rounds

    @classmethod
    def of(cls, frame: Frame, outcome: Outcome) -> "Sample":
        return cls(frame, outcome.estimate, outcome.samples / (STRETCH * BINS * frame.stretches))

    @property
    def sign(self) -> float:
        """In the last lag."""
        before, size = self.estimate.mean[0, :, BEFORE], self.estimate.mean[0, :, SIZE]
        return float(np.average(before / size, weights=_LAGS[-1]))

    @np.errstate(all="ignore")  # the checks report what is not finite
    def reading(self) -> Reading:
        return _read(self.estimate, self.frame)

    @np.errstate(all="ignore")
    def parts(self, problem: Problem) -> Parts:
        """With the curvature in the place of the mass, and with every bias but the size's."""
        parts = _on_lattice(self.reading(), self.frame, self.walkers, problem)
        return corrected(parts, self.frame.correction)


def named(shape: Shape) -> str:
    return "x".join(map(str, shape))


def judge(problem: Problem, run: Sample, smaller: Sample | None) -> Verdict:
    parts, frame = run.parts(problem), run.frame
    if smaller:
        parts = with_size_error(parts, smaller.parts(problem), frame.beyond)
    problem, energy = problem.following(frame.orbital), parts.energy
    parts = parts._replace(mass=mass_from(parts.mass, problem.band.curvature, problem.is_split))
    allowed = ENERGY_TOLERANCE * (problem.band.energy - energy.mean)
    tail, significance = memory(run.reading().energy)
    checks = {
        **run.estimate.failures,
        "the walkers' signs cancel too strongly": not run.sign > LOWEST_SIGN,
        Failure.LOST_IN_ROUNDING: allowed < energy.rounding,
        "the energy has no plateau in the projection's time": tail > allowed / 2
        and significance > SEEN,
        f"{named(frame.shape)} cells are too few; use the population": (
            energy.truncation > max(allowed, 3 * energy.error)
        ),
        **unsettled(parts, allowed, "field"),
    }
    doubts = [cause for cause, failed in checks.items() if failed][:1]
    return verdict_of(problem, parts, doubts + problem.against_bound(energy), run.sign)


def _samples(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the jackknife's samples; and each bin's share (bins, lags) in a lag."""
    mean = estimate.mean
    shares = _LAGS * (mean[0, :, BEFORE] / mean[0, :, SIZE]) ** 2  # noise grows as the sign falls
    samples = np.concatenate([mean[None], leave_one_out(mean, estimate.replicas)])
    return samples, (shares / shares.sum(1, keepdims=True)).T


def _log_growth(sums: np.ndarray) -> np.ndarray:
    before, after = (sums[..., row] + 1j * sums[..., row + 1] for row in (BEFORE, AFTER))
    return np.log(np.abs(after / before))


def energies_of_variants(estimate: Estimate, step: float) -> np.ndarray:
    """Each variant's rise above the plain tables, as (samples, variants, lags)."""
    samples, shares = _samples(estimate)
    growth = _log_growth(samples[:, 1:]) @ shares
    return (growth[:, :1] - growth[:, 1:]) / step


def _read(estimate: Estimate, frame: Frame) -> Reading:
    samples, shares = _samples(estimate)
    plain = samples[:, 0]
    growth = _log_growth(plain) @ shares
    # Z = |⟨bare|Ψ⟩|² / ⟨Ψ|Ψ⟩, once the growth over the steps is divided out of both.
    steps = np.arange(BINS * frame.stretches * STRETCH).reshape(BINS, -1)
    grown = np.exp(growth[:, -1, None, None] * steps).sum(-1) * np.exp(2 * growth[:, -1:])
    weight = (plain[..., BARE:] ** 2).sum(-1) / (plain[..., BEFORE] * grown)
    harder, softer, *twisted = energies_of_variants(estimate, frame.step).swapaxes(0, 1)
    values = (
        frame.energy - growth / frame.step,
        weight @ shares * np.abs(weight[0] @ shares) ** frame.lost_cloud,
        -np.add(*twisted) / frame.twist**2,
        (harder - softer) / (2 * frame.shift),
    )
    return Reading(*(pseudo_values(each[0], each[1:]) for each in values))


def _on_lattice(reading: Reading, frame: Frame, walkers: float, problem: Problem) -> Parts:
    orders = problem.request.order // 2
    rounding = problem.rounding + float(np.finfo(problem.request.dtype).eps) * frame.rounding
    binding = abs(problem.band.energy - reading.energy[:, -1].mean())
    bias = frame.step_bias + 2 * binding * frame.left_out**0.5
    _, weight, curvature, phonons = (abs(each[:, -1].mean()) for each in reading)
    # The other parts change with the energy on the scale of a phonon.
    relative = (bias + binding * frame.dropped) / frame.quantum
    # Walkers without phonons are rare at strong coupling, and an error bar must know of them.
    unseen = (weight / walkers) ** 0.5 * (weight < 0.01) + 1 / walkers
    return Parts(
        at_last_lag(reading.energy, bias, rounding, orders),
        at_last_lag(
            reading.weight,
            weight * relative + frame.lost_cloud * xlogy(-weight, weight),
            unseen,
            orders,
        ),
        at_last_lag(
            reading.curvature,
            curvature * (relative + TWIST**2 / 3),
            2 * rounding / frame.twist**2,
            orders,
        ),
        at_last_lag(
            reading.phonons, relative + phonons * PHONON_SHIFT**2, rounding / frame.shift, orders
        ),
    )
