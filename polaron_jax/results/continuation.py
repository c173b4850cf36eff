"""From the current correlator to the conductivity, with the range that the data allow.

The unknown is the memory function γ(ω) ≥ 0 of μ(ω) = Re 1 / (γ̂(-iω) - iω), in the form of Götze and
Wölfle (Phys. Rev. B 6, 1226, 1972). Any such γ gives a positive μ that obeys the sum rule, and
a narrow Drude peak needs no narrow feature in it. The data are linear in it:

    ω_m C_m / (1 - C_m) = (2 / π) ∫ γ(ω) ω_m / (ω² + ω_m²) dω

ln γ has a Gaussian process as its prior. Each sample of the posterior is the best fit to a fresh
draw of both the prior and the noise (randomised maximum likelihood: Oliver, He and Reynolds, 1996).
"""

from typing import Any, NamedTuple

import numpy as np

from polaron_jax.results.shared import as_typed

_SAMPLES, _ITERATIONS = 400, 40
_QUANTILES = 0.025, 0.5, 0.975
_LENGTHS = 0.35, 1.5  # of the process's two parts, in ln ω
_COMPONENTS = 48
_FLOOR = 1e-5  # relative error of each datum, from the quadrature
_WORST_FIT = 4  # χ² for each datum
WIDEST_RANGE = 3  # of a converged mobility


class Prior(NamedTuple):
    frequency: np.ndarray  # even in its logarithm
    rate: np.ndarray  # γ
    spread: np.ndarray  # of ln γ
    loose: np.ndarray  # one more way in which it may vary, which is not smooth
    smooth: float  # the frequency below which γ has few features
    unit: float  # of the mobility, times that of a frequency


def _components(prior: Prior) -> np.ndarray:
    """ln γ - ln prior is these (grid, components) times normal numbers."""
    x = np.log(np.hypot(prior.frequency, prior.smooth))
    kernel = sum(np.exp(-((x[:, None] - x) ** 2) / (2 * length**2)) for length in _LENGTHS) / 2
    sizes, vectors = np.linalg.eigh(
        kernel * np.outer(prior.spread, prior.spread) + np.outer(prior.loose, prior.loose)
    )
    vectors = vectors * np.sign(np.cos(np.arange(len(x)) / 7) @ vectors)  # the same on any machine
    return (vectors * np.sqrt(np.abs(sizes)))[:, -_COMPONENTS:]


def _kernel(prior: Prior, matsubara: np.ndarray) -> np.ndarray:
    """From γ on its grid to γ̂ at the imaginary frequencies."""
    w, step = prior.frequency, np.log(prior.frequency[1] / prior.frequency[0])
    kernel = 2 / np.pi * step * w * matsubara[:, None] / (w**2 + matsubara[:, None] ** 2)
    kernel[:, 0] *= 0.5 + 1 / step  # for the frequencies below the grid
    return kernel


def _whitening(correlator: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Turns the noise of ln γ̂ into independent normal numbers."""
    slopes = 1 / (correlator * (1 - correlator))
    noise = covariance * np.outer(slopes, slopes) + _FLOOR**2 * np.eye(len(slopes))
    return np.linalg.inv(np.linalg.cholesky(noise))


def _with_truncation(covariance: np.ndarray, truncation: np.ndarray) -> np.ndarray:
    return covariance + np.outer(truncation, truncation) + np.diag(truncation**2) / 4


def narrowing(
    prior: Prior,
    matsubara: np.ndarray,
    correlator: np.ndarray,
    covariance: np.ndarray,
    truncation: np.ndarray,
    longer: float,
) -> float:
    """The share of its width in ln μ that the range would lose in a run so many times `longer`."""
    components, weights = _components(prior), _kernel(prior, matsubara) * prior.rate
    slopes, correlator = (
        weights @ components / weights.sum(1)[:, None],
        correlator.clip(1e-300, 1 - 1e-9),
    )

    def width(covariance: np.ndarray) -> float:
        seen = _whitening(correlator, _with_truncation(covariance, truncation)) @ slopes
        return (
            components[0] @ np.linalg.solve(np.eye(_COMPONENTS) + seen.T @ seen, components[0])
        ) ** 0.5

    return 1 - width(covariance / longer) / width(covariance)


def _posterior(
    prior: Prior, matsubara: np.ndarray, correlator: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Samples of γ from the posterior and from the prior, and the typical χ² for each datum."""
    w, components, kernel = prior.frequency, _components(prior), _kernel(prior, matsubara)
    data = np.log(matsubara * correlator / (1 - correlator))
    whiten = _whitening(correlator, covariance)
    half = np.random.default_rng(0).normal(size=(_SAMPLES // 2, _COMPONENTS + len(data)))
    drawn, noise = np.split(np.vstack([half, -half]), [_COMPONENTS], 1)

    def rates(numbers: np.ndarray) -> np.ndarray:
        return prior.rate * np.exp(np.clip(numbers @ components.T, -30, 30))

    def misfit(numbers: np.ndarray) -> np.ndarray:
        return (np.log(rates(numbers) @ kernel.T) - data) @ whiten.T - noise

    numbers, both = drawn, (kernel.T[:, :, None] * components[:, None]).reshape(len(w), -1)
    # The data are trusted more with each of Gauss and Newton's steps, which keeps those short.
    for distrust in np.r_[
        np.geomspace(np.abs(whiten).max() ** 2, 1, _ITERATIONS * 3 // 4), np.ones(_ITERATIONS // 4)
    ]:
        rate = rates(numbers)
        jacobian = whiten @ (
            (rate @ both).reshape(_SAMPLES, len(data), -1) / (rate @ kernel.T)[..., None]
        )
        wanted = jacobian @ (numbers - drawn)[..., None] - misfit(numbers)[..., None]
        step = (
            drawn
            + (
                jacobian.mT
                @ np.linalg.solve(jacobian @ jacobian.mT + distrust * np.eye(len(data)), wanted)
            )[..., 0]
            - numbers
        )
        numbers = numbers + step / np.maximum(np.abs(step @ components.T).max(1, keepdims=True), 1)
    return rates(numbers), rates(drawn), float(np.median(((misfit(numbers) + noise) ** 2).mean(1)))


def conductivity_of(grid: np.ndarray, rates: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """μ (samples, frequencies). Midway between the grid's points, a principal value is a sum."""
    between = np.sqrt(grid[1:] * grid[:-1])
    kernel = 2 / np.pi * np.log(grid[1] / grid[0]) * grid / (grid**2 - between[:, None] ** 2)
    kernel -= np.eye(*kernel.shape) * kernel.sum(1, keepdims=True)  # a constant γ adds no mass
    masses = 1 + rates @ kernel.T
    rate, mass = (
        np.array([np.interp(frequency, x, row) for row in y])
        for x, y in ((grid, rates), (between, masses))
    )
    return rate / (rate**2 + (frequency * mass) ** 2)


def continued(
    prior: Prior,
    matsubara: np.ndarray,
    correlator: np.ndarray,
    covariance: np.ndarray,
    truncation: np.ndarray,
    frequency: np.ndarray,
) -> tuple[dict[str, Any], str | None]:
    """The fields of a `Mobility` that lie on the real axis, and any doubt about them."""
    covariance = _with_truncation(covariance, truncation)
    rates, unfitted, misfit = _posterior(
        prior, matsubara, np.clip(correlator, 1e-300, 1 - 1e-9), covariance
    )
    low, mean, high = np.quantile(prior.unit / rates[:, 0], _QUANTILES).tolist()
    curves = prior.unit * conductivity_of(prior.frequency, rates, np.abs(np.ravel(frequency)))
    band = np.quantile(curves, _QUANTILES, 0).reshape(3, *np.shape(frequency))
    share = min(float(np.log(rates[:, 0]).std() / np.log(unfitted[:, 0]).std()), 1.0)
    fields = {"mean": mean, "low": low, "high": high, "prior_share": share}
    fields.update(zip(("conductivity_low", "conductivity", "conductivity_high"), band, strict=True))
    if not misfit < _WORST_FIT:
        return fields, "no spectrum that the prior allows fits the correlator"
    return fields, width_doubt(low, high)


def width_doubt(low: float, high: float) -> str | None:
    if high <= WIDEST_RANGE * low:
        return None
    return (
        f"the data allow any mobility from {low:.3g} to {high:.3g}; the correlator itself is sound"
    )


def mobility_warnings(temperature: float, doubt: str | None, has_units: bool) -> tuple[str, ...]:
    where = f"T = {as_typed(temperature, has_units)}"
    return (f"the mobility at {where} has not converged: {doubt}",) if doubt else ()
