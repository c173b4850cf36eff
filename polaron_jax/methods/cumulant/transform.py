"""From binned lines to G(ω), through the cumulant in time."""

import math
from dataclasses import dataclass

import numpy as np

from polaron_jax.results.statistics import leave_one_out, pseudo_values
from polaron_jax.sampling.estimates import Estimate

_DURATION = 10  # times 1/η


@dataclass(frozen=True)
class Transform:
    energies: np.ndarray  # of the bands
    spacing: float
    eta: float

    def times(self, lines: np.ndarray) -> np.ndarray:
        bins = lines.shape[-1] - 2
        step = np.pi / (bins * self.spacing)  # reaches twice as far as the bins
        return step * np.arange(min(math.ceil(_DURATION / self.eta / step), bins))

    def _exponent(self, lines: np.ndarray) -> np.ndarray:
        """(sets, bands, times), without the weight that the far lines take."""
        bins, shift, times = lines.shape[-1] - 2, lines[..., -2:-1], self.times(lines)
        gaps = self.spacing * (np.arange(bins) - (bins - 1) / 2)
        weights = lines[..., :bins] / gaps**2
        turning = np.fft.fft(weights, 2 * bins)[..., : len(times)] * np.exp(-1j * gaps[0] * times)
        drift = 1j * times * ((weights @ gaps)[..., None] + shift)
        return turning - weights.sum(-1, keepdims=True) + drift

    def green(self, lines: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """G (sets, frequencies, bands), from sets of binned lines (sets, bands, bins + 2)."""
        exponent, kept, found = self._exponent(lines), np.exp(-lines[..., -1:]), []
        for band, energy in enumerate(self.energies):
            z = frequency + 1j * self.eta - energy
            # The bare band is transformed exactly, and the rest begins at zero.
            rest = np.expm1(exponent[:, band]) @ _kernel(self.times(lines), z)
            found.append(kept[:, band] * (1 / z - 1j * rest))
        return np.stack(found, -1)

    def change(self, lines: np.ndarray, added: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Of one band's A, to first order in a term `added` (sets, times), which holds exp(-ηt)."""
        kernel = _kernel(self.times(lines), frequency - self.energies[0])
        return ((added * np.exp(self._exponent(lines) - lines[0, -1])) @ kernel).real / np.pi

    def jackknifed(self, estimate: Estimate, frequency: np.ndarray) -> np.ndarray:
        """For all streams, and then without each."""
        mean = estimate.mean[None]
        return self.green(np.concatenate([mean, leave_one_out(mean, estimate.replicas)]), frequency)

    def replicas(self, estimate: Estimate, frequency: np.ndarray) -> np.ndarray:
        values = spectral(self.jackknifed(estimate, frequency))
        return pseudo_values(values[0], values[1:])

    def truncation(self, lines: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Sharing a line between bins widens it. Doing that three times more shows by how much."""
        wider = lines.copy()
        wider[:, 1:-3] += np.diff(lines[:, :-2], 2) / 4
        values = spectral(self.green(np.stack([lines, wider]), frequency))
        reach = np.pi / self.spacing  # of the times, which a coarse bin cuts short
        return np.abs(values[0] - values[1]) / 3 + np.abs(values[0]) * math.exp(
            -min(self.eta * reach, _DURATION)
        )


def _kernel(times: np.ndarray, z: np.ndarray) -> np.ndarray:
    step = times[1]
    return step * np.exp(1j * np.outer(times, z)) * (np.abs(z.real) * step < np.pi)


def spectral(green: np.ndarray) -> np.ndarray:
    return -green.sum(-1).imag / np.pi
