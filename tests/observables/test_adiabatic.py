"""The polaron with classical ions, against closed forms and a dense iteration."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import polaron_jax as pj


def test_a_wide_polaron_is_holsteins_soliton():
    polaron = pj.adiabatic(pj.Holstein(1, 1, 0.3))
    assert polaron.localised and polaron.converged
    assert polaron.energy + 2 == pytest.approx(-(0.3**4) / 12, rel=2e-3)
    assert polaron.eigenvalue + 2 == pytest.approx(-(0.3**4) / 4, rel=2e-3)
    np.testing.assert_allclose(polaron.displacement, -2 * 0.3 * polaron.density, atol=1e-6)


def test_a_polaron_on_a_bond_against_dense_matrices():
    """The vertex g (sin(k + q) - sin k) is a hopping (g / 2) (y_j+1 - y_j)."""
    g, omega, bonds = 5.0, 3.0, np.roll(np.eye(8), 1, 1)
    wave = np.r_[1, 1, np.zeros(6)] / 2**0.5
    for _ in range(500):
        order = 2 * wave * (bonds @ wave)
        y = -g / omega * (np.roll(order, 1) - order)
        hopping = (g / 2 * (np.roll(y, -1) - y) - 1)[:, None] * bonds
        levels, states = np.linalg.eigh(hopping + hopping.T)
        wave = states[:, 0]
    polaron = pj.adiabatic(pj.BLFSSH(1, omega, g, phonons="optical", sites=8))
    assert polaron.energy == pytest.approx(levels[0] + omega * y @ y / 4, abs=1e-4)
    assert polaron.phonons == pytest.approx(y @ y / 4, abs=1e-3)


def test_pekars_polaron():
    polaron = pj.adiabatic(pj.Frohlich(5))
    assert abs(polaron.energy + 0.108513 * 25) < polaron.truncation < 0.005
    assert polaron.phonons == pytest.approx(2 * 0.108513 * 25, rel=2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_command_says_when_nothing_localises_and_draws(cli, dim):
    line = f"adiabatic --model holstein --t 1 --omega 1 --dim {dim} --sites 6 --json"
    weak, strong = (
        json.loads(cli(f"{line} --g {g} --plot {g}.png")[1])["results"][0] for g in (1, 4)
    )
    assert not weak["localised"] and "nothing localises" in weak["warnings"][0]
    assert weak["energy"] == pytest.approx(-2 * dim - 1 / 6**dim)
    assert strong["localised"] and strong["energy"] == pytest.approx(-16 - dim / 16, abs=0.01)
    assert np.shape(strong["density"]) == (6,) * dim + (1,) and Path("4.png").exists()


def test_a_polaron_in_the_band_just_above_is_found():
    def electron(k):
        return np.diag([0, -0.05]) - 2 * jnp.cos(k[0]) * np.eye(2)

    both = pj.LatticeModel(electron, lambda q: 1.0, lambda k, q: np.diag([1, 0.5]), orbitals=2)
    assert pj.adiabatic(both).energy == pytest.approx(pj.adiabatic(pj.Holstein(1, 1, 1)).energy)


def test_pekars_energy_does_not_depend_on_the_frequencies():
    polaron = pj.adiabatic(pj.PolarCrystal(mass=1, omega=[1, 100], eps_star=[10, 10]))
    assert polaron.localised and polaron.energy == pytest.approx(-59.056, abs=0.1)


def test_a_lattice_past_the_limit_is_refused():
    with pytest.raises(pj.InputError, match="past the limit"):
        pj.adiabatic(pj.Holstein(1, 1, 1, dim=3, sites=500))
