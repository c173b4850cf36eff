"""For each method, one short job whose value is known without it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import polaron_jax as pj
from kernels.blocks import PAPER
from kernels.gpu_check import PAPER as PAPERS_NUMBERS
from kernels.gpu_check import exact_rows


class Case(NamedTuple):
    result: Any
    value: float
    error: float
    truncation: float  # with that of the exact value
    exact: float


def _frequency(samples: int | None) -> Case:
    row = exact_rows("values", **PAPERS_NUMBERS, order=6, frequency=[-0.3, 0])[0]
    found = pj.sigma_omega(0, PAPER, math.pi, -0.3, 6, samples)
    return Case(found, found.mean, found.error, row["uncertainty"], row["value"][0])


def _polaron(method: str, g: float, samples: int | None) -> Case:
    (row,) = exact_rows("polarons", model="holstein", dim=1, omega=1, g=g, p=[0])
    found = pj.quasiparticle(0, pj.Holstein(1, 1, g), 0, method=method, samples=samples)
    energy = found.energy
    return Case(found, energy.mean, energy.error, energy.truncation + row["change"], row["energy"])


def _clouds(_: int | None) -> Case:
    """They run on the host, so it is the way there and back under `jit` that is checked."""
    (row,) = exact_rows("polarons", model="holstein", dim=1, omega=1, g=2, p=[0])
    found = jax.jit(lambda g: pj.quasiparticle(0, pj.Holstein(1, 1, g), 0))(2.0)
    energy = found.energy
    return Case(found, energy.mean, energy.error, energy.truncation + row["change"], row["energy"])


def _ritz(samples: int | None) -> Case:
    """The height of the polaron's line."""
    (row,) = exact_rows("spectra", model="holstein", g=1, p=[0], temperature=0)
    top, model = np.argmax(row["values"]), pj.Holstein(1, 1, 1)
    options = {"eta": row["eta"], "method": "ritz", "samples": samples}
    found = pj.spectrum(0, model, 0, row["frequency"], **options)
    exact = row["values"][top]
    known_to = found.truncation[top] + row["change"] * exact
    return Case(found, found.mean[top], found.error[top], known_to, exact)


def _cumulant(samples: int | None) -> Case:
    """Without hopping it is exact, and the lines follow Poisson's law."""
    g, eta = 1.5, 0.1
    weights = [math.exp(-g * g) * g ** (2 * n) / math.factorial(n) for n in range(40)]
    exact = sum(x * eta / math.pi / (n * n + eta * eta) for n, x in enumerate(weights))
    model = pj.Holstein(0, 1, g)
    found = pj.spectrum(0, model, 0, -g * g, eta=eta, method="cumulant", samples=samples)
    return Case(found, found.mean, found.error, found.truncation, exact)


def _boltzmann(samples: int | None) -> Case:
    """A local vertex forgets the direction, so the relaxation time is exact."""
    g, temperature, k = 0.1, 0.5, np.pi * (np.arange(400_000) + 0.5) / 400_000
    energy, n = -2 * np.cos(k), 1 / np.expm1(1 / temperature)
    up, down = ((abs(x) < 2) / np.sqrt(abs(4 - x * x)) for x in (energy + 1, energy - 1))
    lifetime = 1 / (2 * g * g * (n * up + (n + 1) * down))
    exact = np.average(4 * np.sin(k) ** 2 * lifetime, weights=np.exp(-energy / temperature))
    found = pj.mobility(0, pj.Holstein(1, 1, g), temperature, None, samples, method="boltzmann")
    return Case(found, found.mean, found.error, found.truncation, exact / temperature)


def _path(samples: int | None) -> Case:
    """The first correlator at first order in α; the second changes it by under α of itself."""
    alpha, u = 1e-3, (np.arange(10_000) + 0.5) / 20_000
    line = np.cosh(0.5 - u) / np.sinh(0.5) * (u * (1 - u)) ** -1.5
    exact = alpha * np.mean((1 - np.cos(2 * np.pi * u)) * line) / (12 * np.pi**2.5)
    found = pj.mobility(0, pj.Frohlich(alpha), 1, samples=samples, method="path")
    known_to = found.correlator_truncation[0] + alpha * exact
    return Case(found, found.correlator[0], found.correlator_error[0], known_to, exact)


def _dynamics(samples: int | None) -> Case:
    (row,) = exact_rows("dynamics", sites=3, bond=0)
    ring, eta = pj.Holstein(1, row["omega"], row["g"], sites=3), row["eta"]
    found = pj.mobility(0, ring, row["temperature"], samples=samples, eta=eta, method="dynamics")
    return Case(found, found.mean, found.error, found.truncation, row["mobility"])


CASES: dict[str, Callable[[int | None], Case]] = {
    "frequency": _frequency,
    "clouds": _clouds,
    "series": partial(_polaron, "series", 1),
    "population": partial(_polaron, "population", 2),
    "field": partial(_polaron, "field", 2),
    "ritz": _ritz,
    "cumulant": _cumulant,
    "boltzmann": _boltzmann,
    "path": _path,
    "dynamics": _dynamics,
}
