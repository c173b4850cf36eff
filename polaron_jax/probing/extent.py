"""Where a spectrum lies and how many phonons it holds, roughly, from the states with one phonon."""

from typing import NamedTuple

import numpy as np

from polaron_jax.probing.one_phonon import OnePhonon

_OUTSIDE = 0.03  # of the first satellite's weight, which may lie beyond the range
_NEAR = 2  # times the shift and a phonon, above a line


class Extent(NamedTuple):
    low: float
    high: float
    phonons: float  # at the bottom of the band
    near: float  # the end of the lowest line and its satellites, with any band that comes close


def extent(states: OnePhonon) -> Extent:
    electron, strength = states.levels()
    bare, phonon = np.linalg.eigvalsh(states.bare), states.phonon[:, None].astype(float)
    if not strength.any():
        return Extent(bare[0], bare[-1], 0, bare[-1])
    bottom = min(electron.min(), bare[0])
    # Softened by the polaron's own shift, so that phonons without energy give finite numbers.
    excess = electron - bottom + np.abs(phonon)
    shift = np.sqrt(strength.sum())
    for _ in range(40):
        shift = np.sqrt(shift * (strength / (excess + shift / 4)).sum())
    cloud = strength / (excess + shift / 4) ** 2
    quantum = (cloud * np.abs(phonon)).sum() / cloud.sum()
    thermal = np.sqrt((cloud * (phonon < 0)).sum())

    levels = (electron + phonon).ravel()
    satellite = strength.ravel() / (np.abs(levels[:, None] - bare).min(1) + shift + quantum) ** 2
    top = np.quantile(levels, 1 - _OUTSIDE, weights=satellite, method="inverted_cdf")
    top = min(top, bare[-1] + 12 * (shift + quantum))  # a continuum's tail has no end
    low = bottom - 1.3 * shift - quantum * (0.5 + 5 * thermal)
    beyond = shift + 2 * quantum * cloud.sum() ** 0.5
    high, reach = max(top, bare[-1] + 2 * quantum) + beyond, _NEAR * (shift + quantum) + beyond
    last = bare[np.argmax(np.diff(bare, append=np.inf) > 3 * reach)]
    return Extent(low, high, cloud.sum(), min(high, last + reach))
