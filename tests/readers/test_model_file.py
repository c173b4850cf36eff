import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from reference import ROOT

import polaron_jax as pj

CHAIN = """
unit = "meV"
lattice = [[5.0]]
[[hopping]]
cell = [1]
energy = "-0.05 eV"
[[mode]]
name = "stretch"
energy = 50
[[coupling]]
mode = "stretch"
energy = 40
"""
BOND = "[[coupling]]\ncell = [1]\nmode_cell = [{}]\nenergy = {}\n"


def read(tmp_path, text, **options):
    (tmp_path / "model.toml").write_text(text)
    return pj.read_model(tmp_path / "model.toml", **options)


def test_a_bond_coupling_and_a_dispersion_are_the_known_functions(tmp_path):
    text = CHAIN.replace("energy = 50", "energy = 50\ndispersion = [{cell = [1], energy = 4}]")
    model = read(tmp_path, text + BOND.format(0, 10) + BOND.format(1, -10))
    k, q = 0.7, -1.9
    vertex = 40 + 10 * (1 - np.exp(1j * q)) * (np.exp(1j * k) + np.exp(-1j * (k + q)))
    assert model.vertex(k / 5, q / 5) == pytest.approx(vertex, rel=1e-5)
    assert model.electron(k / 5) == pytest.approx(-100 * np.cos(k), rel=1e-5)
    assert model.phonon(q / 5) == pytest.approx(50 + 8 * np.cos(q), rel=1e-5)
    hole = read(tmp_path, "hole = true" + CHAIN)
    assert abs(hole.edge[0]) == pytest.approx(np.pi / 5)


@pytest.mark.parametrize(
    "old, new",
    [
        ('"-0.05 eV"', '"-5.0E-02 eV"'),
        ('"-0.05 eV"', '"-5D-2 eV"'),
        ("energy = 50", "energy = 5.0d1  # 5.0d1"),
        ("[[5.0]]", "[[0, 3, 4]]"),
        ("[[5.0]]", '[["0.5 nm", 0, 0]]'),
        ("[[5.0]]", '[[9.44863]]\nlength_unit = "bohr"'),
        ("cell = [1]", "cell = [1, 0, 0]"),
        ("energy = 40", "reorganisation = 64"),
        ("energy = 40", 'reorganization = "0.064 eV"'),
        ("energy = 40", "huang_rhys = 0.64"),
    ],
)
def test_other_ways_to_type_the_same_chain(tmp_path, old, new):
    model = read(tmp_path, CHAIN.replace(old, new))
    found = model.lattice, *(x[-1].energy for x in (model.hoppings, model.modes, model.couplings))
    assert list(map(np.sum, found)) == pytest.approx([5, -50, 50, 40], rel=1e-6)


def test_a_sheet_in_three_dimensions_with_cartesian_positions(tmp_path):
    places = (
        "position = [0.5, 0.5, 0]",
        "cartesian = [3, 2, 1.2]",
        'position = ["0.3 nm", "2 A", 0]',
    )
    text = 'lattice = [[4, 0, 0], [2, 4, 0]]\nmode = [{energy = "9 meV"}]\n'
    model = read(tmp_path, text + "".join(f"[[orbital]]\n{x}\n" for x in places))
    np.testing.assert_allclose(model.centres, [[3, 2]] * 3)


def test_an_acoustic_mode_is_read_and_a_coupling_that_it_cannot_bear_is_named(tmp_path):
    text = CHAIN.replace("energy = 50", "energy = 50\ndispersion = [{cell = [1], energy = -25}]")
    model = read(tmp_path, text)
    assert model.phonon(0.0) == 0
    with pytest.raises(pj.InputError, match="mode 1 reaches zero energy"):
        pj.quasiparticle(0, model, 0)
    by_differences = read(tmp_path, text + "[[coupling]]\nmode_cell = [1]\nenergy = -40\n")
    with pytest.raises(pj.InputError, match="infinitely many acoustic phonons"):
        pj.quasiparticle(0, by_differences, 0)


def test_two_molecules_have_a_hermitian_band_and_vertex():
    model, (k, q) = (
        pj.read_model(ROOT / "examples/herringbone.toml"),
        jnp.array([[0.2, 0.1], [0.3, -0.5]]),
    )
    np.testing.assert_allclose(np.linalg.eigvalsh(model.electron(0 * k)), [-200, 40], atol=1e-3)
    np.testing.assert_allclose(model.vertex(k, q), model.vertex(k + q, -q).mT.conj(), atol=1e-4)


@pytest.mark.slow
def test_results_carry_units(tmp_path):
    model, plain = read(tmp_path, CHAIN, sites=4), pj.Holstein(1, 1, 0.8, sites=4)
    found = pj.mobility(0, model, "300K", eta=40, samples=1)
    expected = pj.mobility(0, plain, 300 * 0.0861733 / 50, eta=0.8, samples=1)
    e_over_hbar = 1.519267e15 * 1e-16  # times 1 Å², in cm²/Vs
    assert found.mean == pytest.approx(expected.mean * 25 * e_over_hbar, rel=0.01)
    hole = pj.mobility(0, read(tmp_path, "hole = true" + CHAIN, sites=4), "300K", eta=40, samples=1)
    assert abs(hole.mean - found.mean) < 4 * found.error < 0.3 * found.mean  # its edge lies at π
    assert pj.adiabatic(model).energy == pytest.approx(50 * pj.adiabatic(plain).energy, rel=1e-5)


def test_the_command_gives_a_mass_in_electron_masses(cli):
    Path("chain.toml").write_text(CHAIN)
    status, out, _ = cli("energy --file chain.toml --order 4 --samples 1e4 --json")
    (row,) = json.loads(out)["results"]
    assert status == 0 and row["band_mass"] == pytest.approx(3809.98 / (50 * 25), rel=1e-4)


@pytest.mark.slow
@pytest.mark.xfail(
    raises=AssertionError,
    reason="Long runs give 48.6(6), with a truncation of 1. The published 46 comes without an "
    "error, and a default run's range holds it or not by the seed.",
)
def test_rubrene_has_the_published_mobility():
    mu = pj.mobility(0, pj.read_model(ROOT / "examples/rubrene.toml"), "300K")
    assert mu.converged and mu.error + mu.truncation < 0.06 * mu.mean and mu.low < 46 < mu.high


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("cell = [1]", "cell = [1", "line 6"),
        ("cell = [1]", "cel = [1]", "hopping 1: 'cel' is no key here; did you mean 'cell'"),
        ("cell = [1]", "cell = [1, 0]", "hopping 1: cell must hold 1 whole"),
        ("cell = [1]", "cell = [0]", "leads nowhere"),
        ("[[mode]]", "[[hopping]]\ncell = [-1]\nenergy = 1\n[[mode]]", "repeats hopping 1"),
        ('unit = "meV"', "", "mode 1: energy has no unit"),
        ("0.05 eV", "0.05 Ha", "has the unit 'Ha'"),
        ("energy = 50", "energy = nan", "mode 1: energy must be an energy"),
        ("energy = 50", "energy = -5", "must be positive"),
        ('mode = "stretch"', 'mode = "strech"', "did you mean 'stretch'"),
        ("energy = 40", "energy = 40\nrelaxation = 3", "either energy"),
        ("[[5.0]]", "[[0.0]]", "zero or parallel"),
        ("[[5.0]]", '[["5 furlong"]]', "has the unit 'furlong'"),
        ("cell = [1]", "cell = [1, 1, 0]", "of which there are 1"),
        ("energy = 40", "huang_rhys = -1", "must not be negative"),
        ("[[5.0]]", "[[5.0]]\n" + "a." * 20_000 + "a = 1", "line 4: .*limit of 32 dotted"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_is_named(tmp_path, old, new, cause):
    with pytest.raises(pj.InputError, match=cause):
        read(tmp_path, CHAIN.replace(old, new))
