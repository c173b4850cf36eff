"""Default runs stop at a useful accuracy, and their error bars still hold."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
from reference import DATA, ROOT, assert_covers

import polaron_jax as pj

SLOW = pytest.mark.slow
POLARONS, SIGNS = (json.loads((DATA / f"{x}.json").read_text()) for x in ("polarons", "signs"))


def assert_pulls_are_true(pulls):
    print(f"mean {np.mean(pulls):.2f}, spread {np.std(pulls, ddof=1):.2f}")
    assert abs(np.mean(pulls)) < 3.2 / len(pulls) ** 0.5
    assert abs(np.std(pulls, ddof=1) - 1) < 2.7 / (2 * len(pulls)) ** 0.5


@SLOW
def test_a_population_stops_once_its_results_are_useful():
    row = POLARONS[0]
    result = pj.quasiparticle(0, pj.Holstein(1, row["omega"], row["g"]), 0, method="population")
    assert result.converged and result.samples <= 2**22
    assert_covers(result.energy, row["energy"], 1e-3)
    assert_covers(result.mass, row["mass"], 0.02 * row["mass"])


@SLOW
@pytest.mark.parametrize("row, budget", [(POLARONS[0], {}), (POLARONS[2], {"rel_error": 1e-4})])
def test_runs_that_stop_themselves_over_40_seeds(row, budget):
    model = pj.Holstein(1, row["omega"], row["g"])
    results = [pj.quasiparticle(i, model, 0, method="population", **budget) for i in range(40)]
    assert all(result.converged and result.energy.error < 5e-4 for result in results)
    energies = [result.energy for result in results]
    assert_pulls_are_true(
        [(e.mean - row["energy"]) / math.hypot(e.error, e.truncation) for e in energies]
    )


def test_the_trained_flow_against_frohlichs_expansion():
    """E = -α - 0.0159196 α² - 0.000806 α³ (Smondyrev, 1986), and the next term is 10⁻⁷ here."""
    result = pj.quasiparticle(0, pj.Frohlich(0.2), 0)
    assert result.method == "series" and result.order_used == 12
    assert_covers(result.energy, -0.2 - 0.0159196 * 0.2**2 - 0.000806 * 0.2**3, 3e-5, 2e-7)


@SLOW
def test_a_rough_frohlich_energy_is_covered_for_40_seeds():
    exact = pj.quasiparticle(0, pj.Frohlich(1), 0, method="population", samples=2**24).energy
    for seed in range(40):
        result = pj.quasiparticle(seed, pj.Frohlich(1), 0, rel_error=1e-3)
        assert result.converged
        assert_covers(result.energy, exact.mean, 1e-3, exact.error)


@SLOW
@pytest.mark.parametrize("alpha, feynman", [(9, -11.4858), (11, -15.7098)])
@pytest.mark.parametrize("seed", range(3))
def test_strong_frohlich_polarons_converge(alpha, feynman, seed):
    result = pj.quasiparticle(seed, pj.Frohlich(alpha), 0)
    assert result.converged and result.energy.error < 0.01
    assert 1.03 * feynman < result.energy.mean < feynman


@SLOW
def test_realigned_vectors_against_diagonalisation(monkeypatch):
    monkeypatch.setattr("polaron_jax.methods.population.starts._FAINT_SIGN", 1)
    (row,) = (row for row in SIGNS if row["model"] == "rashba")
    spin = 2 * row["spin_orbit"] * np.array([[0, -1j], [1j, 0]])
    model = pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]) * np.eye(2) + jnp.sin(k[0]) * spin,
        lambda q: row["omega"],
        lambda k, q: row["g"] * np.eye(2),
        orbitals=2,
    )
    result = pj.quasiparticle(0, model, row["p"], method="population", samples=2**23)
    print(result)
    assert result.converged
    assert_covers(result.energy, row["energy"], 1e-3)
    assert_covers(result.weight, row["weight"], 0.003)
    assert_covers(result.phonons, row["phonons"], 0.03)


@SLOW
def test_the_degenerate_holes_error_over_20_seeds():
    hole = pj.read_materials(ROOT / "examples" / "materials.csv")["MgO hole"]
    results = [pj.quasiparticle(seed, hole, 0) for seed in range(20)]
    assert all(result.converged and result.energy.error < 0.8 for result in results)
    mean, error = np.array([(x.energy.mean, x.energy.error) for x in results]).T
    print(f"{mean.mean():.2f}, scatter {mean.std(ddof=1):.2f}, error {np.median(error):.2f}")
    assert_pulls_are_true((mean - mean.mean()) / error)
