"""What is known of the memory function before any path is sampled."""

import numpy as np

from polaron_jax.methods.path.action import BestGaussian
from polaron_jax.methods.path.boltzmann import first_order_rate
from polaron_jax.methods.path.medium import Medium
from polaron_jax.results.continuation import Prior

_STEP = 0.04  # of the grid, in ln ω
_LOWEST, _HIGHEST = 1e-4, 1e6  # times the lowest and the highest energy of the problem
# The spread of ln γ grows with the coupling, since Boltzmann's equation is exact without it.
_SPREAD_BY_ALPHA, _WIDEST_SPREAD, _LEAST_SPREAD = 0.5, 2.0, 0.01


def prior_of(medium: Medium, gaussian: BestGaussian, boltzmann: float) -> Prior:
    """First order, turned into Boltzmann's rate below the frequency of the collisions."""
    beta, alpha = gaussian.beta, medium.alphas.sum()
    ends = _LOWEST * min(1 / beta, medium.omega.min()), _HIGHEST * max(1 / beta, 1)
    frequency = np.exp(np.arange(*np.log(ends), _STEP))
    rate = first_order_rate(medium, beta, frequency)
    collisions = max(1 / boltzmann, medium.alphas @ medium.omega)
    rate *= (boltzmann * rate[0]) ** -(
        1 / (1 + (frequency / min(collisions, medium.omega.min() / 2)) ** 2)
    )
    # Far above the polaron's own frequency, first order is right at any coupling.
    reach = (
        1
        + 1 / beta
        + np.sqrt(medium.shares @ gaussian.spring[:, gaussian.correlator.max(0) > 0.3]).max(
            initial=0
        )
    )
    spread = _LEAST_SPREAD + _WIDEST_SPREAD * np.tanh(_SPREAD_BY_ALPHA * alpha / _WIDEST_SPREAD)
    spread = spread / (1 + (frequency / (2 * reach)) ** 2) ** 0.25
    unit = medium.energy_unit
    return Prior(
        unit * frequency,
        unit * rate,
        spread,
        unit * medium.omega.min(),
        unit * medium.mobility_unit,
    )
