import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from reference import ROOT

import polaron_jax as pj
from polaron_jax.methods.path.boltzmann import boltzmann_mobility
from polaron_jax.methods.path.medium import medium_of

SLOW = pytest.mark.slow


def boltzmann(model, temperature, seed=0, **options):
    return pj.mobility(seed, model, temperature, method="boltzmann", **options)


def assert_near(result, exact, most):
    print(result, exact)
    assert result.converged and result.approximation == "Boltzmann's equation"
    assert abs(result.mean - exact) < min(4 * result.error + result.truncation, most * exact)
    assert result.error + result.truncation < 2 * most * exact


def chain_by_quadrature(omega, g, temperature):
    """A local vertex forgets the direction, so the relaxation time is exact."""
    k = np.pi * (np.arange(400_000) + 0.5) / 400_000
    energy, n = -2 * np.cos(k), 1 / np.expm1(omega / temperature)

    def density(x):
        return (np.abs(x) < 2) / np.pi / np.sqrt(np.abs(4 - x * x))

    rate = 2 * np.pi * g * g * (n * density(energy + omega) + (n + 1) * density(energy - omega))
    return (
        np.average(4 * np.sin(k) ** 2 / rate, weights=np.exp(-energy / temperature)) / temperature
    )


@pytest.mark.parametrize("omega, temperature", [(1, 0.5), pytest.param(0.3, 2, marks=SLOW)])
def test_a_chain_against_quadrature(omega, temperature):
    result = boltzmann(pj.Holstein(1, omega, 0.1), temperature)
    assert_near(result, chain_by_quadrature(omega, 0.1, temperature), 0.01)
    assert result.relaxation_time_tensor[0, 0] == pytest.approx(result.mean, rel=0.02)


@SLOW
@pytest.mark.parametrize("temperature", [0.25, 2])
def test_frohlich_against_the_deterministic_solver(temperature):
    model = pj.Frohlich(0.05)
    exact = boltzmann_mobility(medium_of(model, np.eye(3)[0]), 1 / temperature)
    assert_near(boltzmann(model, temperature), exact, 0.01)


@SLOW
def test_a_sheared_lattice_gives_the_sheared_tensor():
    def model(shear):
        def electron(k):
            return -2 * jnp.cos(k[0]) - jnp.cos(k[1] + shear * k[0])

        return pj.LatticeModel(electron, lambda q: 0.7, lambda k, q: 0.2, dim=2)

    plain, sheared = (boltzmann(model(shear), 0.5, samples=2**19) for shear in (0, 1))
    turn = np.array([[1, 1], [0, 1]])
    assert plain.tensor[0, 0] > 2 * plain.tensor[1, 1] and plain.error < 0.01 * plain.mean
    np.testing.assert_allclose(sheared.tensor, turn @ plain.tensor @ turn.T, rtol=0.04)


def test_it_warns_outside_its_range_and_flags_carriers_that_never_scatter():
    with pytest.warns(pj.ModelWarning, match="nears the wavelength"):
        assert boltzmann(pj.Holstein(1, 1, 1), 1, samples=2**16).converged
    with pytest.warns(pj.ConvergenceWarning, match="never scatter"):
        assert not boltzmann(pj.Holstein(1, 3.5, 0.1), 1, samples=2**16).converged


def test_the_default_falls_back_on_it_and_its_result_is_saved(cli):
    line = "mobility --model holstein --t 1 --omega 1 --g 0.003 --temperature 0.5 1 --samples 1e5"
    status, out, _ = cli(f"{line} --json --out a.nc --out a.csv --plot a.png")
    rows = json.loads(out)["results"]
    assert status == 0 and rows[0]["method"] == "boltzmann"
    assert json.loads(cli("show a.nc --json")[1])["results"] == rows
    cli(f"{line} --seed 1 --out b.nc")
    assert "Boltzmann's equation" in cli("merge a.nc b.nc")[1]


@SLOW
def test_real_time_agrees_at_weak_coupling():
    result = pj.mobility(0, pj.Holstein(1, 0.7, 0.3, dim=2), 1)
    assert result.method == "dynamics" and result.error < 0.03 * result.mean
    assert result.mean == pytest.approx(result.boltzmann, rel=0.1)


@SLOW
def test_the_electron_of_lif_is_isotropic():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ModelWarning)
        result = pj.mobility(0, pj.read_epw(ROOT / "examples/lif-electron"), "300K")
    assert result.converged and result.error < 0.03 * result.mean
    assert (abs(result.tensor - result.mean * np.eye(3)) < 6 * result.tensor_error.max()).all()


@SLOW
def test_error_bars_are_true_over_40_seeds():
    model = pj.Frohlich(0.05)
    exact = boltzmann_mobility(medium_of(model, np.eye(3)[0]), 1)
    found = [boltzmann(model, 1, seed, samples=2**17) for seed in range(40)]
    pulls = np.array([(x.mean - exact) / (x.error + x.truncation) for x in found])
    print(pulls.mean(), pulls.std())
    assert abs(pulls.mean()) < 0.5 and 0.7 < pulls.std() < 1.3
