"""Lattices and requests at the edge of what the commands take."""

import csv
import json
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import holstein_ring
from reference import ROOT, assert_covers

import polaron_jax as pj

SLOW = pytest.mark.slow
MODE = "mode = [{energy = 60}]\ncoupling = [{energy = 30}]\n"
CHAIN = "lattice = [[5]]\nhopping = [{cell = [1], energy = %g}]\n" + MODE
LAYER = "lattice = [[5, 0], [0, 7]]\nhopping = [{cell = [1, 0], energy = -80}]\n" + MODE
CUBE = "lattice = [[5, 0, 0], [0, 5, 0], [0, 0, 5]]\nhopping = [{cell = [1, 0, 0], energy = -50}]\n"


def write(text, folder=Path()):
    (folder / "m.toml").write_text('name = "test"\nunit = "meV"\n' + text)
    return folder / "m.toml"


def test_a_ring_without_the_bands_edge_has_its_own_ground_state(cli):
    write(CHAIN % 50)
    cli("energy --file m.toml --sites 3 --out e.nc")
    (pole,) = pj.load("e.nc").results
    assert pole.converged
    assert_covers(pole.energy, holstein_ring(-50, 60, 30, 3, 2 * np.pi / 3)[0], 0.1)


def test_a_direction_without_hopping_has_no_mobility_and_says_which_it_is(cli):
    write(LAYER)
    line = "mobility --file m.toml --direction 0 1 --temperature 200K 300K --eta 5"
    status, out, _ = cli(f"{line} --out a.nc --out a.csv --plot a.png")
    assert status == 0 and not pj.load("a.nc").mean.any()
    for text in out, cli("show a.nc")[1]:
        assert "title = test" in text and ["300K", "0", "1", "5", "0"] in [
            row.split()[:5] for row in text.splitlines()
        ]
    with open("a.csv", encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[1]
    numbers = [float(row[x]) for x in ("temperature_K", "direction_x", "direction_y", "eta")]
    assert numbers == pytest.approx([300, 0, 1, 5]) and row["mobility_unit"] == "cm2/Vs"


def test_temperatures_are_of_one_kind_and_a_row_that_fails_is_named(cli):
    write(CHAIN % -50)
    line = "mobility --file m.toml --method boltzmann --samples 6e4 --json --temperature"
    status, _, err = cli(f"{line} 100 300K")
    assert status == 2 and "kelvin" in err
    status, out, err = cli(f"{line} 300K 2K 400K")
    assert status == 2 and "error: T = 2K" in err and len(json.loads(out)["results"]) == 2


def test_an_eta_that_rounding_hides_is_refused(cli):
    status, _, err = cli("spectrum --model holstein --t 1 --omega 1 --g 1 --eta 1e-9 --frequency 0")
    assert status == 2 and "eta = 1e-09 is lost in rounding" in err


@pytest.mark.filterwarnings("ignore::polaron_jax.ConvergenceWarning")
def test_a_flat_band_has_no_ratio_of_masses(tmp_path):
    text = "hole = true\nlattice = [[6, 0], [3, 5.196152422706632]]\nmode = [{energy = 60}]\n"
    text += "coupling = [{orbital = 1, energy = 10}]\n"
    text += "orbital = [{position = [0, 0]}, {position = [0.5, 0]}, {position = [0, 0.5]}]\n"
    for a, b, other in (1, 2, [-1, 0]), (1, 3, [0, -1]), (2, 3, [1, -1]):
        for cell in [0, 0], other:
            text += f"[[hopping]]\nfrom = {a}\nto = {b}\ncell = {cell}\nenergy = -50\n"
    kagome = pj.read_model(write(text, tmp_path))
    pole = pj.quasiparticle(0, kagome, [0.3, 0.1], 2, method="series", samples=2**12)
    assert np.isnan(pole.mass.mean)


def test_a_coupling_that_reaches_far_is_not_aliased(tmp_path):
    """The line is that of the population, which has no grid."""
    text = CUBE + "mode = [{energy = 50}]\n[[coupling]]\nmode_cell = [4, 0, 0]\nenergy = 20\n"
    text += "[[coupling]]\nmode_cell = [-4, 0, 0]\nenergy = -20\n"
    model = pj.read_model(write(text, tmp_path))
    found = pj.spectrum(0, model, 0, np.linspace(-120, -90, 61), eta=4)
    assert found.converged and found.peak == pytest.approx(-107.26, abs=0.1)


@SLOW
def test_a_vertex_that_no_grid_resolves_goes_to_a_method_without_one():
    model = pj.LatticeModel(
        lambda k: -2 * jnp.cos(k).sum(),
        lambda q: 1.0,
        lambda k, q: 0.5 / jnp.sqrt(0.05**2 + (2 - 2 * jnp.cos(q)).sum()),
        dim=3,
    )
    found = pj.spectrum(0, model, 0, np.linspace(-6.5, -5.5, 101), eta=0.05)
    assert found.converged
    assert found.peak == pytest.approx(pj.quasiparticle(0, model, 0).energy.mean, abs=3e-4)


@SLOW
@pytest.mark.filterwarnings("ignore::polaron_jax.ConvergenceWarning", "ignore:.*flexural")
def test_a_finite_sheet_stays_flat():
    sheet = pj.read_epw(ROOT / "examples/hbn-hole", hole=True, sites=12)
    assert any("buckle" in text for text in pj.adiabatic(sheet).warnings)
    pole = pj.quasiparticle(0, sheet, sheet.edge, samples=2**21)
    assert pole.energy.error < 1 and 1 < pole.energy.mean / pole.second_order < 1.08


@SLOW
@pytest.mark.filterwarnings("ignore:.*flexural")
def test_a_run_that_misses_the_rare_states_of_a_small_sheet_says_so():
    """It has −119.1(3) meV, where a run that meets them often has −122.2(3)."""
    sheet = pj.read_epw(ROOT / "examples/hbn-hole", hole=True, sites=6)
    with pytest.warns(pj.ConvergenceWarning, match="too few of the rare states"):
        pole = pj.quasiparticle(5, sheet, sheet.edge, samples=2**21)
    assert not pole.converged and 1 < pole.energy.mean / pole.second_order < 1.08


@SLOW
@pytest.mark.filterwarnings("ignore:.*flexural")
def test_the_cut_of_a_warm_sheet_counts_in_its_truncation():
    sheet, grid = pj.read_epw(ROOT / "examples/hbn-hole", hole=True), np.linspace(-600, 0, 200)
    found = pj.spectrum(0, sheet, sheet.edge, grid, eta=10, temperature="300K", samples=2**17)
    assert not found.converged and "Debye" in found.warnings[0]
    assert any("flexural phonon is imaginary" in text for text in found.warnings)
    with pytest.warns(pj.ConvergenceWarning, match="Debye"):
        sigma = pj.sigma_omega(0, sheet, sheet.edge, -300 + 10j, 2, 2**17, temperature="300K")
    assert not sigma.converged


@SLOW
def test_a_result_that_a_signal_cuts_short_is_saved_as_such(launch, tmp_path):
    write(CHAIN % -50, tmp_path)
    line = "mobility --file m.toml --method boltzmann --temperature 300K --seconds 300 --out a.nc"
    process = launch(f"polaron_jax {line}")
    while "sampling" not in process.stderr.readline():
        assert process.poll() is None
    process.send_signal(signal.SIGINT)
    assert "CUT SHORT" in process.communicate(timeout=60)[0] and process.returncode == 130
    assert any("cut this result short" in x for x in pj.load(tmp_path / "a.nc").results[0].warnings)
