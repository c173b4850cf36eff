"""A spectrum from the cumulant."""

import math
from dataclasses import dataclass

import numpy as np

from polaron_jax.methods.call import Call, delivered
from polaron_jax.methods.cumulant.sampler import LineSampler, Start
from polaron_jax.methods.lines import Line, polaron_line
from polaron_jax.models.base import coordinates_per_line
from polaron_jax.probing.extent import extent
from polaron_jax.results.statistics import leave_one_out, pseudo_values, standard_error
from polaron_jax.results.types import Spectrum
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Precision, Run
from polaron_jax.sampling.batches import power_of_two
from polaron_jax.sampling.estimates import Estimate

_PURPOSE = 13  # of its random numbers, after Boltzmann's
_FINENESS = 8  # bins in η
_BINS = 1 << 10, 1 << 14  # the fewest and the most
_DURATION = 10  # times 1/η
_GOAL, _TOLERANCE = 0.003, 0.1  # of the summed error, at which a default run ends and fails
_MOST_SAMPLES = 1 << 24  # of a default run, before the model's cost
_MOST_PHONONS = 1  # beyond which the satellites of a moving polaron are misplaced


@dataclass(frozen=True)
class _Transform:
    energies: np.ndarray  # of the bands
    spacing: float
    eta: float

    def green(self, lines: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """G (sets, frequencies, bands), from sets of binned lines (sets, bands, bins + 2)."""
        bins, (shift, lost) = lines.shape[-1] - 2, np.moveaxis(lines[..., -2:, None], -2, 0)
        gaps = self.spacing * (np.arange(bins) - (bins - 1) / 2)
        step = np.pi / (bins * self.spacing)  # reaches twice as far as the bins
        times = step * np.arange(min(math.ceil(_DURATION / self.eta / step), bins))
        weights = lines[..., :bins] / gaps**2
        turning = np.fft.fft(weights, 2 * bins)[..., : len(times)] * np.exp(-1j * gaps[0] * times)
        exponent = (
            turning
            - weights.sum(-1, keepdims=True)
            + 1j * times * ((weights @ gaps)[..., None] + shift)
        )
        found = []
        for band, energy in enumerate(self.energies):
            z = frequency + 1j * self.eta - energy
            kernel = step * np.exp(1j * np.outer(times, z)) * (np.abs(z.real) * step < np.pi)
            # The bare band is transformed exactly, and the rest begins at zero.
            found.append(
                np.exp(-lost[:, band]) * (1 / z - 1j * np.expm1(exponent[:, band]) @ kernel)
            )
        return np.stack(found, -1)

    def jackknifed(self, estimate: Estimate, frequency: np.ndarray) -> np.ndarray:
        """For all streams, and then without each."""
        mean = estimate.mean[None]
        return self.green(np.concatenate([mean, leave_one_out(mean, estimate.replicas)]), frequency)

    def replicas(self, estimate: Estimate, frequency: np.ndarray) -> np.ndarray:
        values = _spectral(self.jackknifed(estimate, frequency))
        return pseudo_values(values[0], values[1:])

    def truncation(self, lines: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Sharing a line between bins widens it. Doing that three times more shows by how much."""
        wider = lines.copy()
        wider[:, 1:-3] += np.diff(lines[:, :-2], 2) / 4
        values = _spectral(self.green(np.stack([lines, wider]), frequency))
        reach = np.pi / self.spacing  # of the times, which a coarse bin cuts short
        return np.abs(values[0] - values[1]) / 3 + np.abs(values[0]) * math.exp(
            -min(self.eta * reach, _DURATION)
        )


def _spectral(green: np.ndarray) -> np.ndarray:
    return -green.sum(-1).imag / np.pi


def answer(call: Call) -> Spectrum:
    request, budget, units, model = (
        call.request,
        call.budget,
        call.request.units,
        call.request.ready,
    )
    states, grid, eta = request.one_phonon, request.grid, float(call.eta) / units.unit
    frequency, (energies, vectors), span = (
        units.inward(grid.ravel()),
        np.linalg.eigh(states.bare),
        extent(states),
    )
    reach = 2 * (span.high - span.low) + 32 * eta
    bins = power_of_two(4 * _FINENESS * reach / eta, *_BINS)
    transform = _Transform(energies, 2 * reach / bins, eta)
    lanes = request.batch.lanes(
        4096 * model.cost, 2048 if model.cost == 1 else 512 * model.cost, 2**20, "of lines"
    )
    steps = np.r_[1 / lanes, np.sqrt([2, 3, 5])][: coordinates_per_line(model), None]
    parts = energies, vectors, transform.spacing, steps * np.arange(lanes) % 1
    start = Start(
        *(
            np.asarray(x, np.result_type(request.dtype, 1j if np.iscomplexobj(x) else 1.0))
            for x in parts
        )
    )
    task = request.bare_task(_PURPOSE, 0, start)._replace(model=model, p=request.momentum)

    def precision(estimate: Estimate) -> Precision:
        replicas = transform.replicas(estimate, frequency[:: 1 + len(frequency) // 256])
        size = np.abs(replicas.mean(0)).sum()
        return Precision(size, standard_error(replicas, 0).sum(), 0, size)

    def is_enough(estimate: Estimate) -> bool:
        reached = precision(estimate)
        return reached.error <= _GOAL * reached.value

    asked = {"eta": float(call.eta), "frequency": grid.ravel().tolist(), "method": "cumulant"}
    with call.session(observable="spectrum", **asked) as session:
        session.enter("cumulant")
        sampler = LineSampler(lanes, request.batch.parallel, bins)
        outcome = Run(sampler, task, session, f"cumulant, {request.where}").finish(
            budget.or_samples(_MOST_SAMPLES, model.cost),
            precision if budget.rel_error else None,
            abandon=is_enough if budget == Budget() else None,
        )
        estimate = outcome.estimate
        green = transform.jackknifed(estimate, frequency)
        values = _spectral(green)
        replicas, truncation = (
            pseudo_values(values[0], values[1:]),
            transform.truncation(estimate.mean, frequency),
        )
        rounding = np.abs(values[0]) * 4 * np.finfo(request.dtype).eps * (reach + units.blur) / eta
        error = standard_error(replicas, rounding)
        sigma = (frequency + 1j * eta)[:, None] - energies - 1 / green
        sigma = np.einsum("an,swn,bn->swab", vectors, sigma, vectors.conj())
        share = (error + truncation).sum() / np.abs(values[0]).sum()
        doubt = (
            outcome.shortfall
            if share <= _TOLERANCE
            else f"it is uncertain by {share:.0%}; use a larger eta"
        )
        notes = [f"the spectrum at {request.where} has not converged: {doubt}"] if doubt else []
        caveat = (
            f"the cumulant is rough at {request.where}: the polaron holds about "
            f"{span.phonons:.2g} phonons, and its satellites are then misplaced"
        ) * bool(span.phonons > _MOST_PHONONS and np.ptp(states.levels()[0]) > 0)
        line = _line(call, transform, estimate)

        def shaped(x: np.ndarray, power: int, own: tuple[int, ...] = ()) -> np.ndarray:
            return (x.reshape(grid.shape + own) * units.unit**power)[()]

        matrix = vectors.shape * (len(vectors) > 1)
        result = Spectrum(
            mean=shaped(values[0], -1),
            error=shaped(error, -1),
            truncation=shaped(truncation, -1),
            rounding=shaped(rounding, -1),
            replicas=shaped(replicas.T, -1, (-1,)),
            sigma=shaped(sigma[0], 1, matrix),
            sigma_error=shaped(standard_error(pseudo_values(sigma[0], sigma[1:]), 0), 1, matrix),
            converged=not doubt,
            frequency=grid[()],
            eta=float(call.eta),
            temperature=float(request.temperature),
            p=call.momentum,
            bare_energies=units.outward(energies),
            peak=float(units.outward(line.peak)),
            width=units.unit * line.width,
            samples=outcome.samples,
            method="cumulant",
            approximation="second-order cumulant",
            warnings=(*notes, *filter(None, [caveat]), *request.notes),
            **call.provenance(outcome),
        )
        return delivered(result, outcome, caveat)


def _line(call: Call, transform: _Transform, estimate: Estimate) -> Line:
    """Near the lowest band's energy at second order."""
    lines, states = estimate.mean[0], call.request.one_phonon
    gaps = transform.spacing * (np.arange(len(lines) - 2) - (len(lines) - 3) / 2)
    resolvent = lines[:-2] @ (1 / (gaps + 1j * transform.eta / 2))

    def curve(frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        replicas = transform.replicas(estimate, frequency)
        return replicas.mean(0), standard_error(replicas, 0)

    energy = transform.energies[0] - resolvent.real - lines[-2]
    return polaron_line(
        curve,
        energy,
        transform.eta,
        np.abs(states.phonon).mean(),
        abs(resolvent.imag) + transform.eta,
    )
