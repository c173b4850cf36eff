"""From the populations' totals to the polaron, in NumPy or JAX.

A window multiplies a diagram by λ(E_T). The polaron lies where log λ = 0, and its properties
are ratios of the derivatives of log λ there.
"""

from typing import Any, NamedTuple

import numpy as np

from polaron_jax.methods.population.ancestry import Jet
from polaron_jax.results.statistics import pseudo_values
from polaron_jax.sampling.base import STREAMS
from polaron_jax.sampling.estimates import Sums

LAGS = 3  # windows, over which a walker's weight is followed back


class Channels(NamedTuple):
    """Each has an entry for every lag."""

    rise: Any  # of the energy above E_T
    weight: Any
    curvature: Any  # of the band
    phonons: Any
    response: Any  # zero, with the energy's tangent
    blocked: Any  # by how much a lack of slots raises the energy
    sign: Any
    old: Any  # the share of walkers with a line that is older than all lags


def by_channel(values: Any) -> Channels:
    """From an array (..., 1, channels) of an `Estimate`."""
    return Channels(*(values[..., 0, i : i + LAGS] for i in range(0, values.shape[-1], LAGS)))


def _log_derivatives(total: Any, xp: Any) -> Any:
    """Of totals (..., entries of a jet, lags), with the entries first."""
    jet = Jet(*xp.moveaxis(total, -2, 0))
    relative = Jet(*(entry / jet.value for entry in jet))
    logs = relative._replace(
        value=xp.log(xp.abs(jet.value)),
        curvature=relative.curvature - relative.slope**2,
        cross=relative.cross - relative.slope * relative.time,
    )
    return xp.stack(logs).real


def replicas(offset: Any, sums: Sums, rounds: Any, xp: Any) -> Any:
    """The jackknife's pseudo-values, of shape (streams, 1, channels)."""
    # The first variant has every stream, and the others leave one out. Then come the two sides.
    kept = np.vstack([np.ones(STREAMS), 1 - np.eye(STREAMS)])
    sides = kept[None] * (np.arange(STREAMS) % 2 == np.arange(2)[:, None, None])
    shares = (sides / sides.sum(-1, keepdims=True)).astype(sums["sign"].dtype)

    def mean(name: str) -> Any:
        values = sums[name].reshape(1, 1, STREAMS, -1)
        return (shares[..., None] * values).sum(2).reshape(2, -1, *sums[name].shape[1:]) / rounds

    growth = _log_derivatives(mean("value"), xp) - _log_derivatives(mean("before"), xp)
    middle = Jet(*growth.mean(1))
    change = Jet(*(growth[:, 1] - growth[:, 0]) / (2 * offset))
    rise = -middle.value / middle.time
    rise -= change.time * (rise**2 - offset**2) / (2 * middle.time)
    at = Jet(*(value + rise * slope for value, slope in zip(middle, change, strict=True)))
    faster = -at.slope / at.time  # than the velocity that the derivatives followed
    checks = [mean(name).mean(0)[:, None] + 0 * rise for name in ("blocked", "sign", "old")]
    found = Channels(
        rise,
        at.bare / at.time,
        -(at.curvature + 2 * faster * at.cross) / at.time,
        at.phonons / at.time,
        -at.response / at.time,
        checks[0] / at.time,
        *checks[1:],
    )
    variants = xp.concatenate(found, -1)[:, None]
    return pseudo_values(variants[:1], variants[1:])
