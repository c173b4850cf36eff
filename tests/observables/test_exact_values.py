"""Against data/values.json. `make test` takes a few rows, and `make validate` all of them."""

from collections import defaultdict

import numpy as np
import pytest
from reference import PAPER, ROWS, assert_agrees, check, exact, model_of

import polaron_jax as pj

METHODS = ("integrated", "grouped", "separate")


def cases(variable):
    groups = defaultdict(list)
    for row in ROWS:
        if variable in row:
            groups[model_of(row), tuple(row["p"]), row["order"]].append(row)
    return groups


def label(row):
    model = f"{row['model']}-{row.get('phonons', row['dim'])}"
    return f"{model}-p{row['p'][0]:.0f}-L{row.get('sites')}-n{row['order']}"


def time_cases():
    for (model, _, order), rows in cases("tau").items():
        for method in METHODS:
            if order <= {"integrated": 24, "grouped": 20, "separate": 12}[method]:
                quick = model == PAPER and order == 6 and rows[0]["p"] == [1.0]
                quick |= (model.sites, order, method) == (6, 12, "integrated")
                marks = () if quick else pytest.mark.slow
                yield pytest.param(rows, method, marks=marks, id=f"{label(rows[0])}-{method}")


@pytest.mark.parametrize("rows, method", list(time_cases()))
def test_time(rows, method):
    row, order = rows[0], rows[0]["order"]
    result = pj.sigma_tau(1, model_of(row), row["p"], [r["tau"] for r in rows], order, method)
    precision = 1e-2 if order <= 6 else 5e-2 if order <= 12 else 0.15
    precision /= 10 if method == "integrated" and order <= 12 else 1
    check(result, [r["value"] for r in rows], precision, [r["uncertainty"] for r in rows])


def frequency_cases():
    """One run gives all orders."""
    groups = defaultdict(list)
    for row in ROWS:
        if "frequency" in row:
            groups[model_of(row), tuple(row["p"]), tuple(row["frequency"])].append(row)
    for (model, *_), rows in groups.items():
        marks = () if model.dim == 3 or rows[0]["frequency"][1] else pytest.mark.slow
        yield pytest.param(rows, marks=marks, id=f"{label(rows[-1])}-{rows[0]['frequency']}")


@pytest.mark.parametrize("rows", list(frequency_cases()))
def test_frequency(rows):
    row = max(rows, key=lambda row: row["order"])
    omega = complex(*row["frequency"]) if row["frequency"][1] else row["frequency"][0]
    result = pj.sigma_omega(1, model_of(row), row["p"], omega, row["order"])
    assert result.converged
    for row in rows:
        at = result.orders.index(row["order"])
        mean, error = result.by_order[at], result.by_order_error[at]
        precision = 1e-2 if row["order"] <= 12 else 5e-2
        assert_agrees(mean, error, complex(*row["value"]), precision, row["uncertainty"])
    variance = np.abs(result.by_order_error) ** 2 - result.by_order_rounding**2 * (
        1 + (omega.imag != 0)
    )
    np.testing.assert_allclose(np.diag(result.covariance).real, variance, rtol=1e-5, atol=1e-25)


@pytest.mark.parametrize("method, sign", [("grouped", 0.82), ("separate", 0.74)])
def test_metropolis_reports_its_sign_and_diagnostics(method, sign):
    result = pj.sigma_tau(2, PAPER, np.pi, 25.0, 6, method)
    check(result, exact(PAPER, 6, tau=25), 5e-3)
    assert result.sign == pytest.approx(sign, abs=0.01)
    assert all(0.1 < rate <= 1 for rate in result.acceptance.values())
    assert ("diagram" in result.acceptance) == (method == "separate")
    assert 1 < result.autocorrelation_time < 10


@pytest.mark.parametrize(
    "method", [METHODS[0], *(pytest.param(m, marks=pytest.mark.slow) for m in METHODS[1:])]
)
def test_error_bars_are_true_over_40_seeds(method):
    samples = 2**16 if method == "integrated" else 2**18
    results = [pj.sigma_tau(seed, PAPER, np.pi, 25.0, 6, method, samples) for seed in range(40)]
    pulls = [(result.mean - exact(PAPER, 6, tau=25)) / result.error for result in results]
    print(f"{method}: mean {np.mean(pulls):.2f}, spread {np.std(pulls, ddof=1):.2f}")
    assert 0.7 < np.std(pulls, ddof=1) < 1.3
    assert abs(np.mean(pulls)) < 3.5 / 40**0.5
    assert max(result.error / result.mean for result in results) < 1e-2


@pytest.mark.slow
def test_a_chains_rule_has_true_and_smaller_error_bars_over_40_seeds():
    results = [pj.sigma_tau(seed, PAPER, np.pi, 25.0, 12, samples=2**21) for seed in range(40)]
    pulls = [(result.mean - exact(PAPER, 12, tau=25)) / result.error for result in results]
    print(f"mean {np.mean(pulls):.2f}, spread {np.std(pulls, ddof=1):.2f}")
    assert 0.7 < np.std(pulls, ddof=1) < 1.3
    assert abs(np.mean(pulls)) < 3.5 / 40**0.5
    sobol = pj.sigma_tau(0, PAPER, np.pi, 25.0, 12, samples=2**21 - 1)
    assert np.median([result.error for result in results]) < sobol.error / 2


def test_a_lattice_rule_is_honest_down_to_rounding(x64):
    """A budget that is no power of two must not spoil the rule either."""
    result = pj.sigma_omega(0, pj.Holstein(1, 1, 1), 0, -3.0, 4, 3 * 2**16 + 1)
    one = 1 / (-4 + 2 * np.cos(q := 2 * np.pi * np.arange(64) / 64))
    both = 1 / (-5 + 2 * np.cos(q[:, None] + q))
    check(result, np.mean(one[:, None] * both * (one[:, None] + one)), 1e-13, 1e-17)


def test_the_result_says_when_float32_is_the_limit():
    result = pj.sigma_omega(0, pj.Holstein(1, 1, 1), 0, -3.0, 2, seconds=0.6)
    check(result, -1 / 12**0.5, 1e-6)
    assert "64-bit" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_double_precision(x64, method):
    result = pj.sigma_tau(3, PAPER, np.pi, 5.0, 6, method)
    check(result, exact(PAPER, 6, tau=5), 5e-3)
    assert result.rounding < 1e-12
