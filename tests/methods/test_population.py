"""All orders at once, against exact diagonalisation, and the choice between the methods."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import holstein_ring
from reference import DATA, assert_covers

import polaron_jax as pj
from polaron_jax.probing.coherent import coherent_state

SLOW = pytest.mark.slow
POLARONS = json.loads((DATA / "polarons.json").read_text())
SHORT = {"method": "population", "samples": 2**22}


def model_of(row):
    omega, g = row["omega"], row["g"]
    if row["model"] == "holstein":
        return pj.Holstein(1, omega, g, dim=row["dim"])
    if row["model"] == "peierls":
        return pj.BLFSSH(1, omega, g, phonons="optical")
    return pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]), lambda q: omega, lambda k, q: g * (1 - jnp.exp(1j * q[0]))
    )


def assert_is_row(result, row, slack=1):
    assert result.converged and result.energy.mean <= result.bound
    assert_covers(result.energy, row["energy"], 1e-3 * slack, row["change"])
    assert_covers(result.weight, row["weight"], 0.01, 10 * row["change"])
    assert_covers(result.phonons, row["phonons"], 0.02 * row["phonons"], 10 * row["change"])
    if row.get("mass", np.inf) < 12:
        assert_covers(result.mass, row["mass"], 0.03 * slack * row["mass"], 30 * row["change"])


def test_strong_coupling_by_default_with_files_and_a_checkpoint(tmp_path):
    row, model = POLARONS[2], model_of(POLARONS[2])
    pj.quasiparticle(0, model, 0, samples=2**19, checkpoint=tmp_path / "c")
    resumed = pj.quasiparticle(0, model, 0, samples=2**21, checkpoint=tmp_path / "c")
    assert resumed.method == "population"
    assert resumed.energy.mean == pj.quasiparticle(0, model, 0, samples=2**21).energy.mean

    pj.save(tmp_path / "a.nc", resumed)
    (merged,) = pj.merge(tmp_path / "a.nc", pj.quasiparticle(1, model, 0, samples=2**22)).results
    assert merged.method == "population" and merged.energy.error < resumed.energy.error
    assert_is_row(merged, row, slack=2)


def test_the_series_is_reported_where_the_polaron_traps_itself():
    with pytest.warns(pj.ConvergenceWarning, match="not the ground state"):
        result = pj.quasiparticle(0, pj.Holstein(1, 0.1, 1, dim=3), np.zeros(3), 4, 2**13)
    assert not result.converged and -10.32 < result.bound < -10.25


def test_past_the_limit_of_open_lines_is_reported():
    with pytest.warns(pj.ConvergenceWarning, match="past the limit"):
        assert not pj.quasiparticle(0, pj.Holstein(1, 0.1, 3), 0, method="population").converged


def test_bad_methods():
    with pytest.raises(pj.InputError, match="method must be"):
        pj.quasiparticle(0, pj.Holstein(1, 1, 1), 0, method="walkers")
    with pytest.raises(pj.InputError, match="order does not apply"):
        pj.quasiparticle(0, pj.Holstein(1, 1, 1), 0, 6, method="population")


@SLOW
@pytest.mark.parametrize("row", POLARONS[:-1], ids=lambda r: f"{r['model']}{r['dim']}-{r['g']:.2f}")
def test_every_reference_polaron(row, without_clouds):
    assert_is_row(pj.quasiparticle(0, model_of(row), row["p"]), row)


@SLOW
@pytest.mark.parametrize("row", POLARONS, ids=lambda r: f"{r['model']}{r['dim']}-{r['g']:.2f}")
def test_the_clouds_meet_them_too(row):
    found = pj.quasiparticle(0, model_of(row), row["p"], method="clouds")
    assert_is_row(found, {name: x for name, x in row.items() if name != "mass"})
    if row.get("mass", np.inf) < 12:  # which is from a finite difference
        allowed = found.mass.truncation + 2e-5 * row["mass"] + 120 * row["change"]
        assert found.mass.mean == pytest.approx(row["mass"], abs=allowed)


@SLOW
def test_what_the_signs_ruin_is_reported():
    row = POLARONS[-1]
    with pytest.warns(pj.ConvergenceWarning, match="signs"):
        result = pj.quasiparticle(0, model_of(row), row["p"], method="population")
    assert not result.converged and result.sign < 0.1


@SLOW
def test_no_bound_lies_below_the_truth():
    for row in POLARONS:
        model = model_of(row).prepared(np.float32)
        bound = jax.jit(coherent_state)(model, jnp.array(row["p"])).bound
        assert bound >= row["energy"] and (any(row["p"]) or bound < -2 * row["dim"] + 0.01)


@SLOW
def test_self_trapping_in_3d(without_clouds):
    """At 100 phonons, an electron on one site and second order in t leave about 0.01."""
    result = pj.quasiparticle(0, pj.Holstein(1, 0.1, 1, dim=3), np.zeros(3))
    assert result.converged and result.energy.error < 2e-3
    assert result.energy.mean == pytest.approx(-10.30, abs=0.015)
    assert result.phonons.mean == pytest.approx(97, abs=2)


@SLOW
def test_frohlich_against_published_energies_and_feynmans_bound():
    result = pj.quasiparticle(0, pj.Frohlich(3), np.zeros(3), samples=2**24)
    assert_covers(result.energy, -3.16829, 5e-3, 0.00136)
    result = pj.quasiparticle(0, pj.Frohlich(7), np.zeros(3), samples=2**24)
    assert result.converged and -8.4 < result.energy.mean < -8.1127 - 4 * result.energy.error


@SLOW
def test_two_branches_on_a_ring():
    """Two equal modes couple as one with their vertices added in quadrature."""
    model = pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]),
        lambda q: jnp.ones(2),
        lambda k, q: jnp.array([0.5, 1.2]),
        sites=4,
        branches=2,
    )
    result, (energy, weight) = (
        pj.quasiparticle(0, model, 0.3, **SHORT),
        holstein_ring(1, 1, 1.3, 4, 0.3),
    )
    assert_covers(result.energy, energy, 2e-3)
    assert_covers(result.weight, weight, 5e-3)


@SLOW
@pytest.mark.parametrize("row", [POLARONS[0], POLARONS[2]], ids=["weak", "strong"])
def test_error_bars_are_true_over_40_seeds(row):
    short = {"method": "population", "samples": 2**19}
    energies = [pj.quasiparticle(seed, model_of(row), 0, **short).energy for seed in range(40)]
    pulls = [(e.mean - row["energy"]) / math.hypot(e.error, e.truncation) for e in energies]
    print(f"mean {np.mean(pulls):.2f}, spread {np.std(pulls, ddof=1):.2f}")
    assert abs(np.mean(pulls)) < 0.5 and 0.7 < np.std(pulls, ddof=1) < 1.3
    assert max(e.error for e in energies) < 2e-3


def ring_energy(g, p, **options):
    return pj.quasiparticle(0, pj.Holstein(1, 1, g, sites=4), p, **options).energy.mean


@SLOW
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("g, options", [(0.5, {"order": 6, "samples": 2**15}), (1.3, SHORT)])
def test_gradients_against_diagonalisation(transform, g, options):
    def exact(dg, dp):
        return holstein_ring(1, 1, g + dg, 4, 0.3 + dp)[0]

    gradient = jax.value_and_grad(lambda g, p: ring_energy(g, p, **options), (0, 1))
    energy, slopes = transform(gradient)(g, 0.3)
    expected = [(exact(*h) - exact(*-h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    assert energy == pytest.approx(exact(0, 0), abs=2e-3)
    np.testing.assert_allclose(slopes, expected, rtol=0.02)


@SLOW
def test_the_series_under_jit_and_vmap():
    def pole(g):
        return pj.quasiparticle(0, pj.Holstein(1, 1, g, sites=4), 0.3, 4, 2**13)

    result = jax.jit(jax.vmap(pole))(jnp.array([0.2, 3.0]))
    assert result.method == "series" and result.converged.tolist() == [True, False]
    assert result.energy.mean[0] == pytest.approx(holstein_ring(1, 1, 0.2, 4, 0.3)[0], abs=2e-5)
