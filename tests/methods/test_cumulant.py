import json

import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import poisson

import polaron_jax as pj


def cumulant(model, p, frequency, **options):
    return pj.spectrum(0, model, p, frequency, method="cumulant", **options)


def share(values, result):
    return np.abs(values).sum() / result.mean.sum()


def assert_near(result, exact):
    miss = share(result.mean - exact, result)
    assert result.converged and "cumulant" in result.approximation
    assert miss < 3 * share(result.error, result) + 3e-3 < 0.01


@pytest.mark.filterwarnings("ignore:the cumulant is rough")
def test_a_chain_against_its_closed_form():
    """The cumulant's second derivative is -g² D(t) J₀(2t) exp(iεt)."""
    g, p, n, step = 0.6, 1.0, 1 / np.expm1(1 / 0.5), 0.005
    t, frequency, energy = step * np.arange(20_000), np.linspace(-5, 3, 161), -2 * np.cos(p)

    def integral(values):
        return step * (np.cumsum(values) - values / 2 - values[0] / 2)

    phonon = (n + 1) * np.exp(-1j * t) + n * np.exp(1j * t)
    exponent = integral(integral(-g * g * phonon * j0(2 * t) * np.exp(1j * energy * t)))
    kernel = np.exp(np.outer(1j * (frequency - energy) - 0.1, t))
    exact = np.trapezoid(kernel * np.exp(exponent), t).real / np.pi
    assert_near(cumulant(pj.Holstein(1, 1, g), p, frequency, eta=0.1, temperature=0.5), exact)


def test_it_is_exact_without_hopping():
    g, frequency, phonons = 1.5, np.linspace(-4, 6, 201), np.arange(40)
    exact = (
        0.1
        / np.pi
        / ((frequency[:, None] + g * g - phonons) ** 2 + 0.01)
        @ poisson.pmf(phonons, g * g)
    )
    result = cumulant(pj.Holstein(0, 1, g), 0, frequency, eta=0.1)
    assert_near(result, exact)
    assert (
        result.peak == pytest.approx(-g * g, abs=0.01) and share(result.truncation, result) < 0.01
    )


@pytest.mark.parametrize(
    "model, temperature",
    [
        (pj.Holstein(1, 1, 0.35), 0),
        pytest.param(pj.Holstein(1, 1, 0.4), 0.6, marks=pytest.mark.slow),
        pytest.param(pj.BLFSSH(1, 1, 0.3, phonons="optical"), 0, marks=pytest.mark.slow),
    ],
)
def test_its_fourth_order_measures_its_miss(model, temperature):
    frequency, options = np.linspace(-4, 4, 81), {"eta": 0.2, "temperature": temperature}
    result = cumulant(model, 0.7, frequency, **options)
    miss = np.abs(result.mean - pj.spectrum(0, model, 0.7, frequency, **options).mean)
    print(
        share(miss, result),
        share(result.truncation, result),
        share(miss - result.truncation, result),
    )
    assert share(miss, result) > 0.003 and np.abs(miss - result.truncation).sum() < 0.6 * miss.sum()
    assert result.truncation.sum() == pytest.approx(miss.sum(), rel=0.2)


def test_frohlich_has_its_line_at_minus_alpha_and_the_weight_of_second_order():
    result = cumulant(pj.Frohlich(0.5), 0, [-0.5], eta=0.02)
    assert result.peak == pytest.approx(-0.5, abs=0.003)
    assert np.pi * 0.02 * result.mean[0] == pytest.approx(np.exp(-0.25), rel=0.02)


def test_the_command_scans_the_temperature_of_degenerate_bands(cli):
    crystal = "--model polar --luttinger 2 1 1.5 --omega 50 --eps-inf 5 --eps-0 7"
    line = f"spectrum {crystal} --method cumulant --eta 3 --temperature 100K 400K --samples 1e5"
    status, out, _ = cli(f"{line} --json --out a.nc --plot a.png")
    cold, warm = json.loads(out)["results"]
    assert status == 0 and warm["width"] > cold["width"] + 1
    assert np.trapezoid(cold["mean"], cold["frequency"]) == pytest.approx(3, rel=0.1)
    assert "400K" in (table := cli("show a.nc")[1]) and "second-order cumulant" in table
