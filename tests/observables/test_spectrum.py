import json
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import scba_spectrum
from reference import DATA, check
from scipy.stats import poisson

import polaron_jax as pj

SLOW = pytest.mark.slow
ROWS = json.loads((DATA / "spectra.json").read_text())
QUICK = {"order": 12, "samples": 2**16}
RITZ = {"method": "ritz"}


def assert_near(result, exact, most, known_to=0):
    """The quoted uncertainty covers the miss, without being many times larger."""
    miss, quoted = (
        x.sum() / np.sum(exact)
        for x in (abs(result.mean - exact), result.error + result.truncation)
    )
    print(f"miss {miss:.4f}, quoted {quoted:.4f}, {result.sampling_seconds:.0f} s")
    assert result.converged and (result.mean > 0).all()
    assert miss < most and miss - known_to < quoted < 6 * miss + 0.005


@pytest.mark.parametrize(
    "index, options", [(0, QUICK), *(pytest.param(i, RITZ, marks=SLOW) for i in range(len(ROWS)))]
)
def test_against_diagonalisation(index, options):
    row = ROWS[index]
    model = pj.Holstein(1, row["omega"], row["g"], dim=row["dim"])
    if row["model"] == "peierls":
        model = pj.BLFSSH(1, row["omega"], row["g"], phonons="optical")
    given = {name: row[name] for name in ("p", "frequency", "eta", "temperature")}
    assert_near(pj.spectrum(0, model, **given, **options), row["values"], 0.03, row["change"])
    scba = np.abs(scba_spectrum(row) - row["values"]).sum() / sum(row["values"])
    print(f"SCBA's miss {scba:.3f}")
    assert scba > 0.03


@pytest.mark.parametrize("temperature", [0, pytest.param(0.6, marks=SLOW)])
def test_atomic_limit(temperature):
    g, n = 0.7, 1 / math.expm1(1 / temperature) if temperature else 0
    frequency, (emitted, absorbed) = np.linspace(-3, 4, 141), np.indices((20, 20)).reshape(2, -1)
    weights = poisson.pmf(emitted, g * g * (n + 1)) * poisson.pmf(absorbed, g * g * n)
    exact = 0.1 / np.pi / ((frequency[:, None] + g * g - emitted + absorbed) ** 2 + 0.01) @ weights
    options = {"temperature": temperature, "samples": 2**17, **RITZ} if temperature else QUICK
    result = pj.spectrum(0, pj.Holstein(0, 1, g), 0, frequency, eta=0.1, **options)
    assert_near(result, exact, 0.03)


def test_sum_rules():
    """Far away, G = 1/z + ε/z² + (ε² + g²)/z³, so Σ = g²/z."""
    frequency = np.r_[np.linspace(-30, 30, 4000), 1e4]
    result = pj.spectrum(0, pj.Holstein(1, 1, 0.8), 1.0, frequency, eta=0.2, **QUICK)
    assert np.trapezoid(result.mean[:-1], frequency[:-1]) == pytest.approx(
        1 - 0.4 / np.pi / 30, abs=1e-3
    )
    assert (result.sigma[-1] * 1e4).real == pytest.approx(0.64, rel=5e-3)
    green = 1 / (frequency + 0.2j + 2 * math.cos(1) - result.sigma)
    np.testing.assert_allclose(-green.imag / np.pi, result.mean, rtol=1e-4)


def test_strong_coupling_is_reported_with_the_remedy():
    with pytest.warns(pj.ConvergenceWarning, match="too strong for order 12"):
        result = pj.spectrum(0, pj.Holstein(1, 1, 2), 0, np.linspace(-5, 3, 81), eta=0.2, **QUICK)
    assert not result.converged


@SLOW
def test_frohlich_has_its_peak_and_a_satellite_one_phonon_above():
    frequency = np.linspace(-1.5, 1.5, 151)
    result = pj.spectrum(0, pj.Frohlich(1), np.zeros(3), frequency, eta=0.1)
    first, second, *_ = frequency[1:-1][np.diff(np.sign(np.diff(result.mean))) < 0]
    assert result.converged and result.peak == pytest.approx(-1.0168, abs=2e-3)
    assert first == pytest.approx(-1.0168, abs=0.02) and 1 < second - first < 1.25


def test_sigma_at_a_temperature_with_a_vertex_that_depends_on_k():
    def vertex(k, q):
        return jnp.sin(k + q) - jnp.sin(k) + 0.5 * jnp.exp(1j * q)

    def phonon(q):
        return 1 + 0.3 * jnp.sin(q)

    q, p, z = 2 * np.pi * np.arange(256) / 256, 0.7, -1 + 0.5j
    n = 1 / np.expm1(phonon(q) / 0.8)
    emitted = (n + 1) * abs(vertex(p, q)) ** 2 / (z - phonon(q) + 2 * np.cos(p + q))
    absorbed = n * abs(vertex(p - q, q)) ** 2 / (z + phonon(q) + 2 * np.cos(p - q))
    model = pj.LatticeModel(lambda k: -2 * jnp.cos(k), phonon, vertex)
    check(
        pj.sigma_omega(0, model, p, z, 2, 2**18, temperature=0.8), np.mean(emitted + absorbed), 2e-3
    )


SOFT = pj.LatticeModel(
    lambda k: -2 * jnp.cos(k), lambda q: jnp.abs(jnp.sin(q / 2)), lambda k, q: 1.0
)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"temperature": -1}, "temperature must be zero or positive"),
        ({"temperature": np.inf}, "temperature must be finite"),
        ({"eta": 0}, "eta must be positive"),
        ({"frequency": 1j}, "frequency must be a real"),
        ({"order": 30}, "limit of 24"),
        ({"temperature": 1, "model": SOFT}, "diverges"),
        ({"temperature": 1, "model": pj.Holstein(1, 0, 1)}, "diverges"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.spectrum(
            **{
                "key": 0,
                "model": pj.Holstein(1, 1, 1),
                "p": 0,
                "frequency": 0,
                "eta": 0.1,
                **change,
            }
        )


def test_a_real_frequency_at_a_temperature_is_refused():
    with pytest.raises(pj.InputError, match="imaginary part"):
        pj.sigma_omega(0, pj.Holstein(1, 1, 1), 0, [-9, 1j], temperature=0.1)


def test_the_command_with_its_files(cli):
    line = "spectrum --model holstein --t 1 --omega 1 --g 0.6 --eta 0.2 --order 12"
    line += " --p-end pi --points 2"
    cli(f"{line} --samples 1 --checkpoint c")
    status, out, _ = cli(f"{line} --samples 2e4 --checkpoint c --json --out a.nc --plot a.png")
    rows = json.loads(out)["results"]
    assert status == 0 and all(np.trapezoid(row["mean"], row["frequency"]) > 0.93 for row in rows)
    assert (
        json.loads(cli(f"{line} --samples 2e4 --json")[1])["results"][1]["mean"] == rows[1]["mean"]
    )
    assert json.loads(cli("show a.nc --json")[1])["results"] == rows

    cli(f"{line} --samples 2e4 --seed 1 --out b.nc")
    assert "lowest peak" in cli("merge a.nc b.nc --out c.nc --out c.csv")[1]
    assert pj.load("c.nc").error.sum() < 0.8 * pj.load("a.nc").error.sum()
    assert len(Path("c.csv").read_text().splitlines()) == 1 + 2 * len(rows[0]["mean"])


def test_a_free_electron_is_a_lorentzian():
    frequency = np.linspace(-3, 0, 7)
    result = pj.spectrum(0, pj.Holstein(1, 1, 0), 0, frequency, eta=0.2, **QUICK)
    assert result.converged and result.peak == pytest.approx(-2)
    np.testing.assert_allclose(result.mean, 0.2 / np.pi / ((frequency + 2) ** 2 + 0.04), rtol=1e-5)


def test_units_and_zero_change_nothing():
    frequency, unit = np.linspace(-3, 2, 51), 1.6e-22
    model = pj.Holstein(unit, unit, unit, e0=900 * unit)
    scaled = pj.spectrum(0, model, 0, (frequency + 900) * unit, eta=0.2 * unit, **QUICK)
    plain = pj.spectrum(0, pj.Holstein(1, 1, 1), 0, frequency, eta=0.2, **QUICK)
    assert np.abs(scaled.mean * unit - plain.mean).sum() < 1e-3 * plain.mean.sum()
    np.testing.assert_allclose(scaled.sigma / unit, plain.sigma, atol=0.02)


@SLOW
@pytest.mark.parametrize("method", ["dynamics", "ritz"])
@pytest.mark.filterwarnings("ignore::polaron_jax.ConvergenceWarning")
def test_a_warm_peak_is_the_polarons_or_none(method):
    options = {"eta": 0.1, "temperature": 0.4, "method": method}
    centre, edge = (
        pj.spectrum(0, pj.Holstein(1, 1, 1), p, np.linspace(-4, 4, 81), **options)
        for p in (0, np.pi)
    )
    assert centre.peak == pytest.approx(-2.47, abs=0.08) and not abs(edge.peak + 1.55) > 0.3
