"""Sets the width of the path's prior from true conductivities, and tests it on others.

They are those of Holstein's square lattice with t = 1, from real time. Each is turned into a
correlator with the path's noise, and continued blind. The first half of the cases sets the width.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import t as student

import polaron_jax as pj
from kernels.markdown import markdown_table
from polaron_jax.methods.path.prior import SPREAD, Theory, frequency_grid, prior_around
from polaron_jax.results.continuation import Prior, continued

DATA = Path(__file__).parent.parent / "tests" / "data" / "conductivities.json"
FREQUENCY = 24 * np.linspace(0, 1, 97) ** 2
_NOISE, _DATA_POINTS = 2e-4, 12  # relative, as in a default run of the path
_TAIL = 1e-3  # of the largest γ, so that no frequency is ruled out
_BAND, _LOOSE = 8, 2  # its width, and the spread of ln γ beyond that

Case = dict[str, Any]


def sampled(case: Case) -> Case:
    model = pj.Holstein(1, case["omega"], case["g"], dim=2)
    found = pj.mobility(0, model, case["temperature"], FREQUENCY, method="dynamics")
    rounded = [float(f"{x:.4g}") for x in found.conductivity]
    return (
        case
        | {name: getattr(found, name) for name in ("converged", "error", "truncation")}
        | {"conductivity": rounded}
    )


def _band() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Energies, the share of the states at each, and their sum of squared velocities."""
    x, y = np.meshgrid(*[np.pi * (np.arange(600) + 0.5) / 600] * 2)
    band = -2 * (np.cos(x) + np.cos(y))
    (shares, ends), (speeds, _) = (
        np.histogram(band, 128, (-4, 4), weights=w) for w in (None, 4 * np.sin(x) ** 2)
    )
    return (ends[1:] + ends[:-1]) / 2, shares / band.size, speeds / band.size


def theory_of(case: Case) -> Theory:
    """The lattice's counterpart of the continuum's: the golden rule, on levels as wide as it says.

    α is that which scatters as much, for at T = 0 Fröhlich's largest γ is α ω / 3.
    """
    omega, g, beta = case["omega"], case["g"], 1 / case["temperature"]
    (levels, shares, speeds), n = _band(), 1 / np.expm1(beta * omega)
    occupied, grid = np.exp(-beta * (levels + 4)), omega * frequency_grid(beta * omega, 1)
    weight = beta * occupied @ speeds  # of the sum rule

    def density(energy: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(energy, levels, values / (levels[1] - levels[0]), 0, 0)

    def forces(change: np.ndarray) -> np.ndarray:
        """How readily the electron takes up an energy, weighted by the velocity that it loses."""
        after = levels + change[:, None]
        return (density(after, shares) * speeds + density(after, speeds) * shares) @ occupied

    def rate(width: float) -> np.ndarray:
        """The levels' Gaussian is centred so that it keeps detailed balance."""
        blur = np.linspace(-4, 4, 33)
        weights, total = np.exp(-(blur**2) / 2) / np.exp(-(blur**2) / 2).sum(), 0
        for shift, share in zip(width * blur + beta * width**2 / 2, weights, strict=True):
            total += share * (
                (n + 1) * forces(grid - omega - shift) + n * forces(grid + omega - shift)
            )
        return np.pi * g**2 * -np.expm1(-beta * grid) / grid * total / weight

    collisions = (
        2
        * np.pi
        * g**2
        * ((n + 1) * density(levels - omega, shares) + n * density(levels + omega, shares))
    )
    boltzmann, plain = beta * occupied @ (speeds / collisions) / weight, rate(0)
    broadened = rate(min(np.average(collisions, weights=occupied * shares), g * (2 * n + 1) ** 0.5))
    broadened += _TAIL * broadened.max() / (1 + (grid / 8) ** 4)
    alpha = 3 * np.max(np.pi * g**2 * density(levels, speeds) / (levels + 4 + omega) / 2) / omega
    return Theory(
        grid / omega, broadened / omega, plain[0] / omega, boltzmann * omega, beta * omega,
        alpha, binding=alpha, lowest=1, own_frequency=g / omega,
    )  # fmt: skip


def _as_in_a_continuum(prior: Prior, matsubara: float, correlator: float) -> Prior:
    """There the best Gaussian nearly meets the first datum, and first order gives the tail. The
    golden rule on a bounded band does neither, so its scale is set, and its tail is let go."""
    w, step = prior.frequency, np.log(prior.frequency[1] / prior.frequency[0])
    own = 2 / np.pi * step * prior.rate @ (w * matsubara / (w**2 + matsubara**2))
    scale = matsubara * correlator / (1 - correlator) / own
    tail = _LOOSE / (1 + (_BAND / w) ** 4)
    return prior._replace(rate=scale * prior.rate, spread=np.hypot(prior.spread, tail))


def blind(case: Case, spread: float) -> dict[str, float]:
    """The continuation's range, and the truth's distance from its median in standard deviations."""
    curve, theory = np.array(case["conductivity"]), theory_of(case)
    curve = curve * np.cumprod(curve > 0)  # beyond its first zero is only noise
    w = np.linspace(0, FREQUENCY[-1], 20_000)
    curve, matsubara = (
        np.interp(w, FREQUENCY, curve),
        2 * np.pi * case["temperature"] * np.arange(1, _DATA_POINTS + 1),
    )
    area = np.trapezoid(curve, w)
    correlator = np.trapezoid(curve * w**2 / (w**2 + matsubara[:, None] ** 2), w) / area
    error = _NOISE * np.sqrt(correlator * correlator[0])
    noisy = correlator + error * np.random.default_rng(0).normal(size=_DATA_POINTS)
    prior = prior_around(theory, case["omega"], 2 / np.pi * area / case["omega"], spread)
    prior = _as_in_a_continuum(prior, matsubara[0], noisy[0])
    found = continued(prior, matsubara, noisy, np.diag(error**2), error / 2, np.zeros(1))[0]
    low, mean, high = (found[name] for name in ("low", "mean", "high"))
    side = high if curve[0] > mean else low
    distance = 1.96 * np.log(curve[0] / mean) / abs(np.log(side / mean))
    return {"alpha": theory.alpha, "true": curve[0], "low": low, "high": high, "distance": distance}


def fitted_spread(cases: list[Case]) -> float:
    """At which the range would hold 95% of further cases, by Student's distribution."""

    def excess(spread: float) -> float:
        squares = np.mean([blind(case, spread)["distance"] ** 2 for case in cases])
        return student.ppf(0.975, len(cases)) * squares**0.5 - 1.96

    return brentq(excess, 0.05, 0.5, xtol=0.002)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true", help="compute the conductivities anew")
    cases = json.loads(DATA.read_text())
    if parser.parse_args().sample:
        cases = list(map(sampled, cases))
        DATA.write_text("[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n")
    half = len(cases) // 2
    spread = fitted_spread(cases[:half])
    print(f"The spread for each unit of alpha is {spread:.3f}; the library has {SPREAD}.\n")
    rows = [
        [
            "sets" if i < half else "tests",
            case["omega"],
            case["g"],
            case["temperature"],
            *(f"{x:.3g}" for x in blind(case, spread).values()),
        ]
        for i, case in enumerate(cases)
    ]
    print(markdown_table(["Half", "ω", "g", "T", "α", "True μ", "Low", "High", "Distance"], rows))


if __name__ == "__main__":
    main()
